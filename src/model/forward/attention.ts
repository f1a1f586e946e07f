import type { Matrix, Rows } from "../../tensor/index.js";
import type { ModelConfig } from "../config.js";
import type { Block, ModelShard, Tokens } from "./block.js";

/** θ^(−2i/d), rounded to float32 at the same points as in Transformers. */
export function inverseFrequencies({ headDim, ropeTheta }: ModelConfig): Float32Array {
  return Float32Array.from(
    { length: headDim / 2 },
    (_, i) => 1 / Math.fround(ropeTheta ** Math.fround((2 * i) / headDim)),
  );
}

/** Grouped-query attention over paged KV, for the heads that this rank holds. */
export function attentionBlock(shard: ModelShard, layer: number): Block {
  const { config, kernels, workspace } = shard;
  const { headDim, normEpsilon, qkNorm } = config;
  const query = shard.weight("query", layer);
  const key = shard.weight("key", layer);
  const value = shard.weight("value", layer);
  const output = shard.weight("attentionOutput", layer);
  const queryNorm = qkNorm ? shard.weight("queryNorm", layer) : undefined;
  const keyNorm = qkNorm ? shard.weight("keyNorm", layer) : undefined;
  const frequencies = inverseFrequencies(config);
  const { keys, values } = shard.kv(layer);

  const project = (name: string, x: Rows, weight: Matrix): Rows => {
    const out = workspace.rows(name, x.rows, weight.rows);
    kernels.matmul(x, weight, out);
    return out;
  };
  const rotate = (heads: Rows, norm: Matrix | undefined, positions: Int32Array): Rows => {
    if (norm) kernels.rmsNorm(heads, norm, normEpsilon, heads);
    kernels.rotary(heads, headDim, positions, frequencies, 1);
    return heads;
  };

  return {
    norm: shard.weight("attentionNorm", layer),
    run(x: Rows, { positions, slots, segments }: Tokens, out: Rows): void {
      if (x.rows === 0 || query.rows === 0) return;
      const queries = rotate(project("queries", x, query), queryNorm, positions);
      kernels.writePages(rotate(project("keys", x, key), keyNorm, positions), slots, keys);
      kernels.writePages(project("values", x, value), slots, values);
      const mixed = workspace.rows("mixed", x.rows, query.rows);
      kernels.attention({ queries, positions, keys, values, segments, scale: headDim ** -0.5, out: mixed });
      kernels.matmul(mixed, output, out, true);
    },
  };
}
