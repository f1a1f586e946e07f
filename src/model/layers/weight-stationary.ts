import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import type { DeviceMesh } from "../../distributed/device-mesh.js";
import { type Box, evenPart, lengthOf, relativeTo } from "../../distributed/reshard/placement.js";
import { sliceBox } from "../../distributed/tiles.js";
import { asRows, type ExpertWork, type Rows, sliceColumns, sliceRows } from "../../kernels/index.js";
import { at, range, sumOf } from "../../support/collections.js";
import { allGatherTiles, type GroupTiles, reduceScatterTiles, tensorParallelAllReduce } from "./communication.js";
import type { FeedForward, PostAttention } from "./feed-forward.js";
import type { ModelShard } from "./model-shard.js";
import { selectRows, shardedRmsNorm, siluAndMul } from "./ops.js";

/**
 * Megatron's tensor parallelism, which also serves a single rank. Every rank has the whole hidden state, and attention
 * and the feed-forward block each end in an all-reduce.
 */
export function weightStationary1d(shard: ModelShard): PostAttention {
  const { config, kernels, workspace, mesh } = shard;
  return async (attention, feedForward, hidden) => {
    const delta = workspace.rows("delta", hidden.rows, hidden.cols);
    const normed = workspace.rows("normed", hidden.rows, hidden.cols);
    kernels.clear(delta);
    attention({ rows: [0, hidden.rows], cols: [0, hidden.cols] }, delta);
    if (mesh) await tensorParallelAllReduce(shard, mesh.all, delta);
    kernels.add(delta, hidden);

    kernels.rmsNorm(hidden, feedForward.norm, config.normEpsilon, normed);
    kernels.clear(delta);
    await feedForward.run(normed, delta);
    if (mesh) await tensorParallelAllReduce(shard, mesh.across(1), delta);
    kernels.add(delta, hidden);
  };
}

/**
 * The 2D weight-stationary layout of Pope et al., section 3.2.2. A rank's weights take a stripe of 1/X of the hidden
 * state. Attention's all-reduce becomes a reduce-scatter before the feed-forward block and an all-gather after it, so
 * the block starts and ends with 1/P of the columns on each rank.
 */
export function weightStationary2d(shard: ModelShard, mesh: DeviceMesh, overlap: boolean): PostAttention {
  const { config, kernels, workspace } = shard;
  const { rank, size } = mesh.all;
  const [x, yz] = [mesh.along(mesh.hiddenWays), mesh.across(mesh.hiddenWays)];
  return async (attention, feedForward, hidden) => {
    const stripeOf = (member: number): Box => ({
      rows: [0, hidden.rows],
      cols: evenPart(hidden.cols, x.size, member % x.size),
    });
    const tiles = range(size).map((member): Box => {
      const { rows, cols } = stripeOf(member);
      const [start, end] = evenPart(lengthOf(cols), yz.size, Math.floor(member / x.size));
      return { rows, cols: [cols[0] + start, cols[0] + end] };
    });
    const stripe = stripeOf(rank);
    const everyone: GroupTiles = { group: mesh.all, tiles };
    const inStripe: GroupTiles = {
      group: yz,
      tiles: tiles.filter((_, member) => member % x.size === x.rank).map((tile) => relativeTo(stripe, tile)),
    };
    const own = sliceBox(hidden, at(tiles, rank));
    await reduceScatterTiles(shard, everyone, attention, overlap, own);

    await allGatherTiles(shard, inStripe, sliceBox(hidden, stripe));
    const normed = workspace.rows("normed", hidden.rows, lengthOf(stripe.cols));
    const gain = sliceColumns(feedForward.norm, ...stripe.cols);
    await shardedRmsNorm(shard, { group: x, width: config.hiddenSize }, sliceBox(hidden, stripe), gain, normed);
    const logits = feedForward.router.logits(normed, stripe.cols);
    if (logits.cols > 0) await x.allReduce(logits.data);
    const work = feedForward.work(feedForward.router.route(logits));
    const inner = await activate(shard, x, feedForward, normed, work);
    const project = ({ cols }: Box, out: Rows): void => {
      for (const [index, { down, rows }] of work.entries()) {
        const result = workspace.rows("expertOutputs", rows.length, out.cols);
        kernels.matmul(at(inner, index), sliceRows(down, ...cols), result);
        kernels.scatterAdd(result, rows, out);
      }
    };
    await reduceScatterTiles(shard, inStripe, project, overlap, own);

    await allGatherTiles(shard, everyone, hidden);
  };
}

/** Computes weight · silu(gate) ⊙ up for each block's rows. Each rank of `x` reduces, activates and shares a part. */
async function activate(
  shard: ModelShard,
  x: ProcessGroup,
  feedForward: FeedForward,
  normed: Rows,
  work: ExpertWork[],
): Promise<Rows[]> {
  const { kernels, workspace } = shard;
  const length = sumOf(work, ({ rows, gate }) => rows.length * gate.rows);
  const [gates, ups] = [workspace.rows("gates", 1, length).data, workspace.rows("ups", 1, length).data];
  let offset = 0;
  const inner = work.map(({ gate, up, rows, weights }) => {
    const input = selectRows(shard, "expertInputs", normed, rows);
    const gated = asRows(gates.subarray(offset), rows.length, gate.rows);
    const linear = asRows(ups.subarray(offset), rows.length, up.rows);
    kernels.matmul(input, gate, gated);
    kernels.matmul(input, up, linear);
    // The products are summed over `x`, so only its first rank adds the biases.
    if (x.rank === 0) feedForward.addInnerBiases(gated, linear, x.size);
    for (const weight of weights) {
      for (const end = offset + up.rows; offset < end; offset++) ups[offset] = (ups[offset] as number) * weight;
    }
    return gated;
  });

  const shares = range(x.size).map((rank) => gates.subarray(...evenPart(length, x.size, rank)));
  const counts = shares.map((share) => share.length);
  const gate = await x.reduceScatter(gates, counts);
  const up = await x.reduceScatter(ups, counts);
  siluAndMul(gate, up);
  await x.allGather(gate, shares);
  return inner;
}
