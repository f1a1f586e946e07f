import { inverseFrequencies } from "../../model/rope.js";
import { type Heads, headsOf } from "../../parallel/layouts.js";
import { lengthOf, type Span } from "../../parallel/placement.js";
import { at } from "../../support/collections.js";
import { type Pages, type Rows, sliceRows } from "../../tensor/index.js";
import type { MicroBatch } from "../batch.js";
import type { LayerPartitions } from "../plan.js";
import { Cuts } from "../sharding/cuts.js";
import { oneRun } from "../sharding/product.js";
import type { Tiling } from "../sharding/tiles.js";
import type { Backward, LayerContext, Pass } from "./context.js";
import { Linear } from "./linear.js";
import { type Branch, type Norm, rmsNorm } from "./norm.js";

type Triple = [queries: Rows, keys: Rows, values: Rows];

/** Causal grouped-query attention. Between its two projections, a rank has some heads of some whole sequences. */
export function attention(context: LayerContext, layer: number, partitions: LayerPartitions): Branch {
  const { config, kernels, slices } = context;
  const { headDim } = config;
  const roles = ["query", "key", "value"] as const;
  const qkv = new Linear(context, partitions.qkv, [roles.map((role) => context.tensor(role, layer))]);
  const output = new Linear(context, partitions.attentionOutput, [[context.tensor("attentionOutput", layer)]]);
  const [queryNorm, keyNorm] = config.qkNorm
    ? [rmsNorm(context, "queryNorm", layer), rmsNorm(context, "keyNorm", layer)]
    : [];
  const frequencies = inverseFrequencies(config);
  const cuts = new Cuts(partitions.attention);

  const sequencesOf = ({ sequences }: MicroBatch, rank: number): Span[] =>
    sequences.slice(...cuts.span("tokens", sequences.length, cuts.of(rank)));
  const tiling = (batch: MicroBatch, kind: keyof Heads): Tiling =>
    cuts.ranks.map((rank) => {
      const mine = sequencesOf(batch, rank);
      const grid = { layout: "tp", nodes: 1, devices: cuts.counts.outputs } as const;
      const [first, end] = headsOf(config, grid, cuts.of(rank).outputs)[kind];
      return { rows: [mine[0]?.[0] ?? 0, mine.at(-1)?.[1] ?? 0], cols: [first * headDim, end * headDim] };
    });
  /** The gradient of a rotation is the rotation back. */
  const rotate = (x: Rows, norm: Norm | undefined, positions: Int32Array, pass: Pass): [Rows, Backward] => {
    const normalised = norm?.(x, pass);
    const heads = normalised?.normed ?? x;
    kernels.rotary(heads, headDim, positions, frequencies, 1);
    const backward = async (d: Rows): Promise<void> => {
      kernels.rotary(
        d,
        headDim,
        positions.map((position) => -position),
        frequencies,
        1,
      );
      await normalised?.backward(d);
    };
    return [heads, backward];
  };

  return async (x, pass) => {
    const { batch } = pass;
    const [residual, runs] = [context.residual(batch), oneRun(batch.ids.length)];
    const [wide, narrow] = [tiling(batch, "query"), tiling(batch, "kv")];
    const { rows } = at(wide, slices.rank);
    const positions = batch.positions.subarray(...rows);
    const sequences = sequencesOf(batch, slices.rank).map(([first, end]): Span => [first - rows[0], end - rows[0]]);

    const projected = await qkv.forward(x, residual, [wide, narrow, narrow], runs, pass);
    const [queries, unrotateQueries] = rotate(at(projected.outputs, 0), queryNorm, positions, pass);
    const [keys, unrotateKeys] = rotate(at(projected.outputs, 1), keyNorm, positions, pass);
    const mixing = mix(context, [queries, keys, at(projected.outputs, 2)], positions, sequences, pass);
    const result = await output.forward(mixing.out, wide, [residual], runs, pass);
    return {
      out: at(result.outputs, 0),
      async backward(dOut: Rows): Promise<Rows> {
        const gradients = mixing.backward(await result.backward([dOut]));
        await unrotateQueries(gradients[0]);
        await unrotateKeys(gradients[1]);
        return projected.backward(gradients);
      },
    };
  };
}

/** The serving kernel, with each token as a page of its own. */
function mix(
  { config: { headDim }, kernels }: LayerContext,
  [queries, keys, values]: Triple,
  positions: Int32Array,
  sequences: Span[],
  { scope }: Pass,
): { out: Rows; backward(dOut: Rows): Triple } {
  const scale = headDim ** -0.5;
  const out = scope.take(queries.rows, queries.cols);
  const logSumExp = scope.take(queries.rows, queries.cols / headDim);
  const work = queries.cols > 0 ? sequences : [];
  const pagesOf = ({ data, cols, stride }: Rows): Pages => ({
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
  const backward = (dOut: Rows): Triple => {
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
