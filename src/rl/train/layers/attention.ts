import { lengthOf, type Span } from "../../../distributed/reshard/placement.js";
import type { Tiling } from "../../../distributed/tiles.js";
import { type KvPages, type Rows, sliceRows } from "../../../kernels/index.js";
import { inverseFrequencies } from "../../../model/layers/rotary-embedding.js";
import { type HeadShard, headsOf } from "../../../model/layouts.js";
import { at } from "../../../support/collections.js";
import type { MicroBatch } from "../micro-batch.js";
import type { LayerPartitions } from "../plan.js";
import type { BackwardFn, LayerContext, LayerPass, ResidualBranch } from "./context.js";
import { ParallelLinear } from "./linear.js";
import { buildRmsNorm, type NormForward } from "./norm.js";
import { denseRows, PartitionIndexer } from "./partitioned-matmul.js";

type QkvRows = [queries: Rows, keys: Rows, values: Rows];

/** Causal grouped-query attention. Between its two projections, a rank has some heads of some whole sequences. */
export function buildAttention(context: LayerContext, layer: number, partitions: LayerPartitions): ResidualBranch {
  const { config, kernels, tpGroup } = context;
  const { headDim } = config;
  const roles = ["query", "key", "value"] as const;
  const qkv = new ParallelLinear(context, partitions.qkv, [roles.map((role) => context.tensor(role, layer))]);
  const output = new ParallelLinear(context, partitions.attentionOutput, [[context.tensor("attentionOutput", layer)]]);
  const [queryNorm, keyNorm] = config.qkNorm
    ? [buildRmsNorm(context, "queryNorm", layer), buildRmsNorm(context, "keyNorm", layer)]
    : [];
  const frequencies = inverseFrequencies(config);
  const indexer = new PartitionIndexer(partitions.attention);

  const sequencesOf = ({ sequences }: MicroBatch, rank: number): Span[] =>
    sequences.slice(...indexer.span("tokens", sequences.length, indexer.of(rank)));
  const tiling = (batch: MicroBatch, kind: keyof HeadShard): Tiling =>
    indexer.ranks.map((rank) => {
      const mine = sequencesOf(batch, rank);
      const parallel = { layout: "tp", nodes: 1, devices: indexer.counts.outputs } as const;
      const [first, end] = headsOf(config, parallel, indexer.of(rank).outputs)[kind];
      return { rows: [mine[0]?.[0] ?? 0, mine.at(-1)?.[1] ?? 0], cols: [first * headDim, end * headDim] };
    });
  /** Applies the QK norm, if there is one, and RoPE. The gradient of a rotation is the opposite rotation. */
  const rotate = (x: Rows, positions: Int32Array, pass: LayerPass, norm?: NormForward): [Rows, BackwardFn] => {
    const normalised = norm?.(x, pass);
    const heads = normalised?.normed ?? x;
    kernels.rotary(heads, headDim, positions, frequencies, 1);
    const backward = async (d: Rows): Promise<void> => {
      const negated = positions.map((position) => -position);
      kernels.rotary(d, headDim, negated, frequencies, 1);
      await normalised?.backward(d);
    };
    return [heads, backward];
  };

  return async (x, pass) => {
    const { batch } = pass;
    const [residual, groups] = [context.residualTiling(batch), denseRows(batch.ids.length)];
    const [queryTiling, kvTiling] = [tiling(batch, "query"), tiling(batch, "kv")];
    const { rows } = at(queryTiling, tpGroup.rank);
    const positions = batch.positions.subarray(...rows);
    const sequences = sequencesOf(batch, tpGroup.rank).map(([first, end]): Span => [first - rows[0], end - rows[0]]);

    const projected = await qkv.forward(x, residual, [queryTiling, kvTiling, kvTiling], groups, pass);
    const [queries, unrotateQueries] = rotate(at(projected.outputs, 0), positions, pass, queryNorm);
    const [keys, unrotateKeys] = rotate(at(projected.outputs, 1), positions, pass, keyNorm);
    const core = coreAttention(context, [queries, keys, at(projected.outputs, 2)], positions, sequences, pass);
    const result = await output.forward(core.out, queryTiling, [residual], groups, pass);
    return {
      out: at(result.outputs, 0),
      async backward(dOut: Rows): Promise<Rows> {
        const gradients = core.backward(await result.backward([dOut]));
        await unrotateQueries(gradients[0]);
        await unrotateKeys(gradients[1]);
        return projected.backward(gradients);
      },
    };
  };
}

/** Runs serving's paged attention kernel, with each token as a page of its own. */
function coreAttention(
  { config: { headDim }, kernels }: LayerContext,
  [queries, keys, values]: QkvRows,
  positions: Int32Array,
  sequences: Span[],
  { scope }: LayerPass,
): { out: Rows; backward(dOut: Rows): QkvRows } {
  const scale = headDim ** -0.5;
  const out = scope.allocate(queries.rows, queries.cols);
  const logSumExp = scope.allocate(queries.rows, queries.cols / headDim);
  const work = queries.cols > 0 ? sequences : [];
  const pagesOf = ({ data, cols, stride }: Rows): KvPages => ({
    dtype: "f32",
    data,
    heads: cols / headDim,
    width: headDim,
    pageSize: 1,
    pageStride: stride,
    headStride: headDim,
    slotStride: headDim,
  });
  const segments = work.map((span) => {
    const pages = positions.subarray(...span).map((position) => span[0] + position);
    return { queryCount: lengthOf(span), keyCount: lengthOf(span), pages };
  });
  if (segments.length > 0) {
    kernels.attention({
      queries,
      positions,
      keys: pagesOf(keys),
      values: pagesOf(values),
      segments,
      scale,
      out,
      logSumExp,
    });
  }
  const backward = (dOut: Rows): QkvRows => {
    const zeros = ({ rows, cols }: Rows): Rows => scope.zeros(rows, cols);
    const [dQueries, dKeys, dValues] = [zeros(queries), zeros(keys), zeros(values)];
    const views = { queries, keys, values, out, logSumExp, dOut, dQueries, dKeys, dValues };
    for (const span of work) {
      const own = Object.fromEntries(Object.entries(views).map(([name, view]) => [name, sliceRows(view, ...span)]));
      kernels.attentionBackward({ ...(own as typeof views), headWidth: headDim, scale });
    }
    return [dQueries, dKeys, dValues];
  };
  return { out, backward };
}
