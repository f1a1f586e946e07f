import { at } from "../../support/collections.js";
import type { Choices, Expert, ExpertWork } from "../../tensor/index.js";

export interface Routing extends Choices {
  /** Each token's weight for the block that all of them pass through. */
  common: Float32Array;
}

/** Rows sorted by expert, so that each expert's weights are read once. */
export class ExpertQueue {
  private readonly queues = new Map<number, { rows: number[]; weights: number[] }>();

  /** `experts` has gaps or empty slices for those that this rank does not compute. */
  constructor(private readonly experts: readonly (Expert | undefined)[]) {}

  add(expert: number, row: number, weight: number): void {
    if (!this.experts[expert]?.gate.rows) return;
    const queue = this.queues.get(expert) ?? { rows: [], weights: [] };
    if (queue.rows.length === 0) this.queues.set(expert, queue);
    queue.rows.push(row);
    queue.weights.push(weight);
  }

  /** Experts go in the order of their ids, so that a row's sum does not depend on the rest of the batch. */
  work(): ExpertWork[] {
    return [...this.queues]
      .sort(([a], [b]) => a - b)
      .map(([id, { rows, weights }]): ExpertWork => {
        const { gate, up, down } = at(this.experts, id) as Expert;
        return { gate, up, down, rows: new Int32Array(rows), weights: new Float32Array(weights) };
      });
  }
}
