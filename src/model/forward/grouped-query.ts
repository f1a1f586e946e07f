import type { Matrix, Rows } from "../../tensor/index.js";
import { inverseFrequencies, rotaryGain } from "../rope.js";
import type { Heads } from "./attention.js";
import type { ModelShard, Projections } from "./block.js";
import { linear } from "./linear.js";
import { splitNorm } from "./split-norm.js";

/** Each run of query heads shares one head of keys and values. */
export function groupedQueryHeads(shard: ModelShard, layer: number): Heads {
  const { config, kernels, tape, mesh } = shard;
  const { heads, kvHeads, headDim, normEpsilon, qkNorm, qkNormAcrossHeads, qkvBias, clipQkv } = config;
  const query = linear(shard, layer, "query", qkvBias && "queryBias");
  const key = linear(shard, layer, "key", qkvBias && "keyBias");
  const value = linear(shard, layer, "value", qkvBias && "valueBias");
  const norms =
    qkNorm || qkNormAcrossHeads
      ? { query: shard.weight("queryNorm", layer), key: shard.weight("keyNorm", layer) }
      : undefined;
  const frequencies = inverseFrequencies(config);

  const normalise = (x: Rows, gain: Matrix, width: number, repeated: boolean): void | Promise<void> => {
    const split = qkNormAcrossHeads && mesh && { group: mesh.all, width, repeated };
    if (split) return tape.hostAsync(() => splitNorm(shard, split, x, gain, x));
    if (x.data.length > 0) kernels.rmsNorm(x, gain, normEpsilon, x);
  };

  return {
    async project(x: Rows, positions: Int32Array): Promise<Projections> {
      const [queries, keys, values] = [query(x), key(x), value(x)];
      if (norms) {
        await normalise(queries, norms.query, heads * headDim, false);
        await normalise(keys, norms.key, kvHeads * headDim, shard.repeatsKv);
      }
      if (clipQkv !== undefined) for (const { data } of [queries, keys, values]) tape.host(() => clamp(data, clipQkv));
      if (queries.data.length > 0) {
        for (const rows of [queries, keys]) kernels.rotary(rows, headDim, positions, frequencies, rotaryGain(config));
      }
      return { queries, keys, values, scale: headDim ** -0.5 };
    },
    expand: (mixed) => mixed,
  };
}

function clamp(values: Float32Array, limit: number): void {
  for (let i = 0; i < values.length; i++) values[i] = Math.max(-limit, Math.min(limit, values[i] as number));
}
