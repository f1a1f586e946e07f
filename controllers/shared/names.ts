import { createHash } from "node:crypto";
import { group } from "../../src/api/meta.js";
import { isRecord } from "../../src/api/values.js";
import { type AnyObject, managedBy, type ObjectKey } from "../../src/kube/objects.js";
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

export function serviceOfChild({ metadata }: AnyObject): ObjectKey | undefined {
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
  return `${service.name}-agent-${unit}-${slot}-${digest(node).slice(0, 5)}`;
}

/** The same for equal values, whatever the order of their fields. */
export function digest(value: unknown): string {
  const text = JSON.stringify(value, (_, part: unknown) =>
    isRecord(part) ? Object.fromEntries(Object.entries(part).sort(([a], [b]) => (a < b ? -1 : 1))) : part,
  );
  return createHash("sha256").update(text).digest("hex").slice(0, 16);
}
