import { lengthOf, type Span } from "../../distributed/reshard/placement.js";
import {
  type Expert,
  type ExpertWork,
  type Matrix,
  newMatrix,
  type Rows,
  rowOf,
  sliceColumns,
  type TopKOutput,
} from "../../kernels/index.js";
import { at, range } from "../../support/collections.js";
import type { GroupedRouting, MoeConfig } from "../config.js";
import type { ModelShard } from "./model-shard.js";

export interface ExpertRouting extends TopKOutput {
  /** Each token's weight for the block that all of them pass through. */
  common: Float32Array;
}

const sigmoid = (x: number): number => 1 / (1 + Math.exp(-x));

/** Chooses each token's experts. Without `moe` it chooses none, and a token has only the common block. */
export class MoeRouter {
  /** Each matrix gives some columns of the logits: first the routed experts', then the shared expert's gate. */
  private readonly matrices: Matrix[];
  private readonly bias: Matrix | undefined;

  constructor(
    private readonly shard: ModelShard,
    layer: number,
    private readonly moe: MoeConfig | undefined,
  ) {
    this.matrices = moe ? [shard.weight("router", layer)] : [];
    if (moe?.shared?.gated) this.matrices.push(shard.weight("sharedRouter", layer));
    this.bias = moe?.grouped && shard.weight("routerBias", layer);
  }

  /** Computes the router's logits from these `columns` of the hidden state. Results for disjoint columns add up. */
  logits(x: Rows, columns: Span = [0, x.cols]): Rows {
    const experts = this.moe?.experts ?? 0;
    const logits = this.shard.workspace.rows("routerLogits", x.rows, experts + Math.max(0, this.matrices.length - 1));
    if (x.rows === 0 || lengthOf(columns) === 0) return { ...logits, data: logits.data.fill(0) };
    for (const [index, matrix] of this.matrices.entries()) {
      const out = sliceColumns(logits, index * experts, index * experts + matrix.rows);
      this.shard.kernels.matmul(x, sliceColumns(matrix, ...columns), out);
    }
    return logits;
  }

  route(logits: Rows): ExpertRouting {
    const { moe, shard } = this;
    const perToken = moe?.expertsPerToken ?? 0;
    const gated = moe?.shared?.gated;
    const { buffer, byteOffset, length } = shard.workspace.rows("expertIds", logits.rows, perToken).data;
    const routing: ExpertRouting = {
      perToken,
      ids: new Int32Array(buffer, byteOffset, length),
      weights: shard.workspace.rows("expertWeights", logits.rows, perToken).data,
      common: shard.workspace.rows(gated ? "commonWeights" : "ones", logits.rows, 1).data.fill(1),
    };
    if (!moe || logits.rows === 0) return routing;
    const scores = sliceColumns(logits, 0, moe.experts);
    const { grouped } = moe;
    if (grouped) shard.recorder.eager(() => this.routeByGroups(scores, moe, grouped, routing));
    else shard.kernels.route(scores, perToken, moe.normalizeTopK, routing.ids, routing.weights);
    if (gated) {
      shard.recorder.eager(() => {
        for (let row = 0; row < logits.rows; row++) routing.common[row] = sigmoid(at(rowOf(logits, row), moe.experts));
      });
    }
    return routing;
  }

  /**
   * Grouped top-k. The bias affects the choice but not the weights, and a group scores the sum of its two best experts.
   */
  private routeByGroups(logits: Rows, moe: MoeConfig, grouped: GroupedRouting, routing: ExpertRouting): void {
    const { kernels } = this.shard;
    const { perToken, ids, weights } = routing;
    const size = moe.experts / grouped.groups;
    const bias = newMatrix("f32", 1, moe.experts);
    if (this.bias) kernels.copy(this.bias, bias);
    const [biased, groupScores] = [new Float32Array(moe.experts), new Float32Array(grouped.groups)];
    const best = new Int32Array(grouped.groupsPerToken);
    const groups = range(grouped.groups).map((group) => biased.subarray(group * size, (group + 1) * size));
    for (let row = 0; row < logits.rows; row++) {
      const scores = rowOf(logits, row);
      for (let i = 0; i < scores.length; i++) {
        scores[i] = sigmoid(scores[i] as number);
        biased[i] = (scores[i] as number) + (bias.data[i] as number);
      }
      groupScores.set(groups.map(sumOfTwoLargest));
      kernels.largest(groupScores, best);
      for (const [group, members] of groups.entries()) if (!best.includes(group)) members.fill(-Infinity);
      const chosen = ids.subarray(row * perToken, (row + 1) * perToken);
      kernels.largest(biased, chosen);
      const total = moe.normalizeTopK ? chosen.reduce((sum, id) => sum + at(scores, id), 1e-20) : 1;
      for (const [i, id] of chosen.entries()) weights[row * perToken + i] = (at(scores, id) / total) * grouped.scale;
    }
  }
}

function sumOfTwoLargest(values: Float32Array): number {
  let [first, second] = [-Infinity, -Infinity];
  for (const value of values) {
    second = Math.max(second, Math.min(first, value));
    first = Math.max(first, value);
  }
  return first + second;
}

/** Rows sorted by expert, so that each expert's weights are read once. */
export class RowsByExpert {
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
