import { createHash, randomBytes } from "node:crypto";
import { group } from "../../src/api/meta.js";
import { type KubeObject, managedBy, type ObjectKey } from "../../src/kube/objects.js";
import type { ServiceRef } from "../../src/protocol/subjects.js";
import { isRecord } from "../../src/support/collections.js";

export const labels = {
  component: "app.kubernetes.io/component",
  service: `${group}/service`,
  unit: `${group}/unit`,
  slot: `${group}/slot`,
  job: `${group}/job`,
  trainingJob: `${group}/training-job`,
  /** Why the operator created a LayoutSwitch. */
  cause: `${group}/cause`,
} as const;

export const annotations = {
  /** A hash of the pod's settings. The operator's own version is not part of it, so an upgrade restarts no pod. */
  revision: `${group}/revision`,
  /** A hash of the NATS and Redis addresses. They are in a Secret, whose change alone would not roll a Deployment. */
  servers: `${group}/servers`,
  /** The node that an agent pod is meant for. */
  node: `${group}/node`,
  /** The measurements behind a decision of the policy, as JSON. */
  numbers: `${group}/numbers`,
} as const;

export function refOf({ namespace = "default", name }: ObjectKey): ServiceRef {
  return { namespace, name };
}

export function childLabels(service: ObjectKey, component: "agent" | "gateway" | "rollout"): Record<string, string> {
  return { ...managedBy, [labels.component]: component, [labels.service]: service.name };
}

/** The service that a LayoutSwitch or a job names. */
export function serviceOf({ metadata, spec }: { metadata: ObjectKey; spec: { service: string } }): ServiceRef {
  return refOf({ namespace: metadata.namespace, name: spec.service });
}

/** Maps an object to the one in its namespace that `label` names. */
export function namedByLabel(label: string): (object: KubeObject) => ObjectKey | undefined {
  return ({ metadata }) => {
    const name = metadata.labels?.[label];
    return name ? { namespace: metadata.namespace, name } : undefined;
  };
}

export const serviceOfChild = namedByLabel(labels.service);

export function secretName(service: ObjectKey): string {
  return `${service.name}-moeshift`;
}

export function gatewayName(service: ObjectKey): string {
  return `${service.name}-gateway`;
}

/** Where an agent pod runs: its unit, its node index there, and the name of the Kubernetes node. */
export interface AgentPlace {
  unit: number;
  slot: number;
  node: string;
}

/** The node is part of the name, so that a pod stuck on a dead node does not hold up its replacement. */
export function agentName(service: ObjectKey, { unit, slot, node }: AgentPlace): string {
  return `${service.name}-agent-${unit}-${slot}-${hashOf(node).slice(0, 5)}`;
}

export function switchName(service: string, to: string): string {
  return `${service}-to-${to}-${randomBytes(3).toString("hex")}`;
}

/** A short hash that is the same for equal values, whatever the order of their fields. */
export function hashOf(value: unknown): string {
  const text = JSON.stringify(value, (_, part: unknown) =>
    isRecord(part) ? Object.fromEntries(Object.entries(part).sort(([a], [b]) => (a < b ? -1 : 1))) : part,
  );
  return createHash("sha256").update(text).digest("hex").slice(0, 16);
}
