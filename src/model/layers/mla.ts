import { asRows, type Matrix, type Rows, sliceColumns, sliceRows } from "../../kernels/index.js";
import { range } from "../../support/collections.js";
import type { MlaConfig } from "../config.js";
import type { HeadProjections, ModelShard, Qkv } from "./model-shard.js";
import { linear } from "./ops.js";
import { inverseFrequencies, rotaryGain } from "./rotary-embedding.js";

/** The two norms inside the block use this epsilon, whatever `rms_norm_eps` says. */
const epsilon = 1e-6;

/** Each head's rows of `latentExpansion`: its keys' [plainDim, rank], then its values' [valueDim, rank]. */
function blocksOf(expansion: Matrix, { plainDim, valueDim }: MlaConfig): { key: Matrix; value: Matrix }[] {
  const rows = plainDim + valueDim;
  return range(expansion.rows / rows).map((head) => ({
    key: sliceRows(expansion, head * rows, head * rows + plainDim),
    value: sliceRows(expansion, head * rows + plainDim, (head + 1) * rows),
  }));
}

/** Transposes each head's key block of `latentExpansion` in place, from the checkpoint's order to `mlaProjections`'. */
export function transposeKeyBlocks(expansion: Matrix, latent: MlaConfig): void {
  for (const { key } of blocksOf(expansion, latent)) {
    const { data, rows, cols } = key;
    const old = data.slice(0, rows * cols);
    for (let row = 0; row < rows; row++) {
      for (let col = 0; col < cols; col++) data[col * rows + row] = old[row * cols + col] as number;
    }
  }
}

/**
 * MLA with absorbed weights, which never expands the cache. A head's key is K·c and its value V·c for the latent c, so
 * q·(K·c) = (Kᵀ·q)·c and Σ p·(V·c) = V·Σ p·c. All heads therefore attend over one KV head of [latent, rotary key].
 */
export function mlaProjections(shard: ModelShard, layer: number, latent: MlaConfig): HeadProjections {
  const { config, kernels, workspace } = shard;
  const { rank, plainDim, rotaryDim, valueDim, scale } = latent;
  const query = queryProjection(shard, layer, latent);
  const compress = linear(shard, layer, "latent", config.qkvBias && "latentBias");
  const norm = shard.weight("latentNorm", layer);
  const blocks = blocksOf(shard.weight("latentExpansion", layer), latent).map(({ key, value }) => ({
    key: { ...key, rows: rank, cols: plainDim, stride: plainDim },
    value,
  }));
  const heads = blocks.length;
  const rotate = rotation(shard, latent);
  const headOf = (x: Rows, head: number, width = x.cols / heads): Rows =>
    sliceColumns(x, (head * x.cols) / heads, (head * x.cols) / heads + width);

  return {
    project(x: Rows, positions: Int32Array): Qkv {
      const keys = compress(x);
      const queries = workspace.rows("absorbedQueries", x.rows, heads * (rank + rotaryDim));
      if (queries.data.length === 0) return { queries, keys, scale };
      kernels.rmsNorm(sliceColumns(keys, 0, rank), norm, epsilon, sliceColumns(keys, 0, rank));
      rotate(keys, keys, 1, positions);
      const plain = query(x);
      rotate(plain, queries, heads, positions);
      for (const [head, { key }] of blocks.entries()) {
        kernels.matmul(headOf(plain, head, plainDim), key, headOf(queries, head, rank));
      }
      return { queries, keys, scale };
    },
    expand(mixed: Rows): Rows {
      const out = workspace.rows("expandedValues", mixed.rows, heads * valueDim);
      if (out.rows === 0) return out;
      for (const [head, { value }] of blocks.entries()) kernels.matmul(headOf(mixed, head), value, headOf(out, head));
      return out;
    },
  };
}

function queryProjection(shard: ModelShard, layer: number, { queryRank }: MlaConfig): (x: Rows) => Rows {
  if (queryRank === undefined) return linear(shard, layer, "query");
  const narrow = linear(shard, layer, "queryLatent", shard.config.qkvBias && "queryLatentBias");
  const norm = shard.weight("queryLatentNorm", layer);
  const widen = linear(shard, layer, "queryExpansion");
  return (x) => {
    const narrowed = narrow(x);
    shard.kernels.rmsNorm(narrowed, norm, epsilon, narrowed);
    return widen(narrowed);
  };
}

type Rotation = (source: Rows, target: Rows, heads: number, positions: Int32Array) => void;

/** Rotates the last columns of each head of `source` into the last columns of each head of `target`. */
function rotation(
  { config, kernels, recorder, workspace }: ModelShard,
  { rotaryDim, interleaved }: MlaConfig,
): Rotation {
  const frequencies = inverseFrequencies(config);
  const half = rotaryDim / 2;
  // Queries and keys are reordered alike, so their products are unchanged.
  const order = range(rotaryDim).map((i) => (interleaved ? 2 * (i % half) + Math.floor(i / half) : i));
  return (source, target, heads, positions) => {
    const tailsOf = ({ data, rows, cols }: Rows): Rows =>
      sliceColumns(asRows(data, rows * heads, cols / heads), cols / heads - rotaryDim, cols / heads);
    const { data, rows, stride } = tailsOf(source);
    const tails = workspace.rows("rotaryParts", source.rows, heads * rotaryDim);
    recorder.eager(() => {
      for (let row = 0; row < rows; row++) {
        for (let i = 0; i < rotaryDim; i++) {
          tails.data[row * rotaryDim + i] = data[row * stride + (order[i] as number)] as number;
        }
      }
    });
    kernels.rotary(tails, rotaryDim, positions, frequencies, rotaryGain(config));
    kernels.copy(asRows(tails.data, rows, rotaryDim), tailsOf(target));
  };
}
