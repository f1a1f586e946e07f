import type { ResourceKind } from "../../src/api/kinds.js";
import { type Condition, conditionOf, isFinished } from "../../src/api/meta.js";
import type { ObjectsByKind } from "../../src/kube/objects.js";
import type { ControllerContext } from "./context.js";
import { hashOf } from "./names.js";

export interface ConditionUpdate {
  type: string;
  isTrue: boolean;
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

/** Every status is written here. It skips no-ops, and moves a transition time only when its condition flips. */
export async function writeStatus<K extends ResourceKind>(
  { client, clock }: ControllerContext,
  object: ObjectsByKind[K] & { kind: K },
  fields: StatusFields<K>,
  updates: ConditionUpdate[],
): Promise<void> {
  const observedGeneration = object.metadata.generation;
  const conditions = updates.map(({ type, isTrue, reason, message }): Condition => {
    const status = isTrue ? "True" : "False";
    const before = conditionOf(object, type);
    const lastTransitionTime = before?.status === status ? before.lastTransitionTime : timestamp(clock.now());
    return { type, status, reason, message, observedGeneration, lastTransitionTime };
  });
  const status = { ...fields, observedGeneration, conditions };
  if (hashOf(status) !== hashOf(object.status ?? {})) await client.updateStatus<K>({ ...object, status } as never);
}

/** Writes the status of a switch or a job with its `Succeeded` condition, and records an Event once it has finished. */
export async function writeRunStatus<K extends "LayoutSwitch" | "RolloutJob" | "TrainingJob">(
  context: ControllerContext,
  object: ObjectsByKind[K] & { kind: K },
  status: StatusFields<K> & { phase: string },
  message: string,
): Promise<void> {
  const reason = status.phase;
  const isTrue = reason === "Succeeded";
  await writeStatus<K>(context, object, status, [{ type: "Succeeded", isTrue, reason, message }]);
  if (isFinished({ status })) context.client.record(object, { type: isTrue ? "Normal" : "Warning", reason, message });
}

/** Carries a condition over unchanged, for when there is nothing new to decide it by. */
export function keepCondition(object: { status?: { conditions?: Condition[] } }, type: string): ConditionUpdate[] {
  const condition = conditionOf(object, type);
  return condition ? [{ ...condition, isTrue: condition.status === "True" }] : [];
}
