import { createHash, randomBytes } from "node:crypto";
import { longestOutageMs } from "../../src/api/external-engine.js";
import { isRecord } from "../../src/api/fields.js";
import { type LayoutSwitchSpec, layoutSwitchDefinition } from "../../src/api/layout-switch.js";
import { apiVersion, group } from "../../src/api/meta.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { type Desired, type KubeObject, managedBy, type ObjectKey, ownerReferencesTo } from "../../src/kube/objects.js";
import type { ServiceRef } from "../../src/protocol/subjects.js";

export const labels = {
  component: "app.kubernetes.io/component",
  service: `${group}/service`,
  unit: `${group}/unit`,
  slot: `${group}/slot`,
  job: `${group}/job`,
  trainingJob: `${group}/training-job`,
  /** On a LayoutSwitch that a controller made. */
  cause: `${group}/cause`,
} as const;

export const annotations = {
  /** A digest of what the user asked of a pod. The operator's own version is no part of it. */
  revision: `${group}/revision`,
  /** A digest of the NATS and Redis addresses. They are in a Secret, whose change alone would not roll a Deployment. */
  servers: `${group}/servers`,
  /** The node that an agent pod is meant for. */
  node: `${group}/node`,
  /** The figures behind a decision of the policy, as JSON. */
  numbers: `${group}/numbers`,
} as const;

export function refOf({ namespace = "default", name }: ObjectKey): ServiceRef {
  return { namespace, name };
}

export function childLabels(service: ObjectKey, component: "agent" | "gateway" | "rollout"): Record<string, string> {
  return { ...managedBy, [labels.component]: component, [labels.service]: service.name };
}

export function serviceOfChild({ metadata }: KubeObject): ObjectKey | undefined {
  const name = metadata.labels?.[labels.service];
  return name === undefined ? undefined : { namespace: metadata.namespace, name };
}

export function secretName(service: ObjectKey): string {
  return `${service.name}-moeshift`;
}

export function gatewayName(service: ObjectKey): string {
  return `${service.name}-gateway`;
}

/** The node is part of the name, so that a pod stuck on a dead node does not hold up its replacement. */
export function agentName(service: ObjectKey, unit: number, slot: number, node: string): string {
  return `${service.name}-agent-${unit}-${slot}-${hashOf(node).slice(0, 5)}`;
}

/** The same for equal values, whatever the order of their fields. */
export function hashOf(value: unknown): string {
  const text = JSON.stringify(value, (_, part: unknown) =>
    isRecord(part) ? Object.fromEntries(Object.entries(part).sort(([a], [b]) => (a < b ? -1 : 1))) : part,
  );
  return createHash("sha256").update(text).digest("hex").slice(0, 16);
}

export interface SwitchRequest extends Pick<LayoutSwitchSpec, "unit" | "to" | "nodes"> {
  /** One word, for a label. */
  cause: string;
  reason: string;
  numbers?: Record<string, number>;
}

export function switchName(service: string, to: string): string {
  return `${service}-to-${to}-${randomBytes(3).toString("hex")}`;
}

export function desiredSwitch(service: MoEService, wish: SwitchRequest): Desired<"LayoutSwitch"> {
  const { unit, to, nodes, cause, reason, numbers } = wish;
  const { name, namespace } = service.metadata;
  const timeout = service.spec.engine === "builtin" ? undefined : `${Math.ceil(longestOutageMs(service.spec) / 1000)}s`;
  return {
    apiVersion,
    kind: "LayoutSwitch",
    metadata: {
      name: switchName(name, to),
      namespace,
      labels: { [labels.service]: name, [labels.cause]: cause },
      annotations: numbers && { [annotations.numbers]: JSON.stringify(numbers) },
      ownerReferences: ownerReferencesTo(service),
    },
    spec: layoutSwitchDefinition.spec.parse({ service: name, unit, to, nodes, reason, timeout }),
  };
}
