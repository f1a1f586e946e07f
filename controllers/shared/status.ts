import type { ResourceKind } from "../../src/api/kinds.js";
import { type Condition, conditionOf } from "../../src/api/meta.js";
import type { ObjectsByKind } from "../../src/kube/objects.js";
import type { ControllerContext } from "./context.js";
import { hashOf } from "./names.js";

export interface ConditionUpdate {
  type: string;
  holds: boolean;
  reason: string;
  message: string;
}

export type StatusFields<K extends ResourceKind> = Omit<
  NonNullable<ObjectsByKind[K]["status"]>,
  "conditions" | "observedGeneration"
>;

export function timestamp(ms: number): string {
  return new Date(ms).toISOString();
}

/** The one writer of statuses. It writes nothing if nothing changed, and moves a transition time only on a flip. */
export async function writeStatus<K extends ResourceKind>(
  { cluster, clock }: Pick<ControllerContext, "cluster" | "clock">,
  object: ObjectsByKind[K] & { kind: K },
  fields: StatusFields<K>,
  findings: ConditionUpdate[],
): Promise<void> {
  const observedGeneration = object.metadata.generation;
  const conditions = findings.map(({ type, holds, reason, message }): Condition => {
    const status = holds ? "True" : "False";
    const before = conditionOf(object, type);
    const lastTransitionTime = before?.status === status ? before.lastTransitionTime : timestamp(clock.now());
    return { type, status, reason, message, observedGeneration, lastTransitionTime };
  });
  const status = { ...fields, observedGeneration, conditions };
  if (hashOf(status) !== hashOf(object.status ?? {})) await cluster.updateStatus<K>({ ...object, status } as never);
}

/** A condition as it stands, for when there is nothing new to judge it by. */
export function keepCondition(object: { status?: { conditions?: Condition[] } }, type: string): ConditionUpdate[] {
  const condition = conditionOf(object, type);
  return condition ? [{ ...condition, holds: condition.status === "True" }] : [];
}
