import { at, range } from "../support/collections.js";
import type { TrainingPlan } from "./plan.js";

export interface Task {
  kind: "forward" | "backward";
  microBatch: number;
}

/**
 * How many micro-batches a replica holds at once. Piper's count is ⌈s / d⌉, for s the sum of the data degrees from this
 * stage on. Replicas in lockstep wait for each other, so each later stage then counts in whole rounds.
 */
function inFlight({ stages }: TrainingPlan, stage: number, lockstep: boolean): number {
  let ahead = 0;
  for (const { dataDegree } of stages.slice(stage).reverse()) {
    ahead = dataDegree + (lockstep ? Math.ceil(ahead / dataDegree) * dataDegree : ahead);
  }
  return Math.ceil(ahead / at(stages, stage).dataDegree);
}

/**
 * One forward, one backward, with a flush at the end. Replicas take micro-batches in turn. In lockstep all take equally
 * many, so the last may be numbered past the end.
 */
export function scheduleOf(
  plan: TrainingPlan,
  stage: number,
  replica: number,
  microBatches: number,
  lockstep: boolean,
): Task[] {
  const { dataDegree } = at(plan.stages, stage);
  const rounds = Math.ceil((microBatches - (lockstep ? 0 : replica)) / dataDegree);
  const lead = inFlight(plan, stage, lockstep) - 1;
  const task = (kind: Task["kind"], round: number): Task[] =>
    round >= 0 && round < rounds ? [{ kind, microBatch: round * dataDegree + replica }] : [];
  return range(rounds + lead).flatMap((round) => [...task("forward", round), ...task("backward", round - lead)]);
}
