import type { Box } from "../../distributed/reshard/placement.js";
import { type Matrix, type Rows, sliceRows } from "../../kernels/index.js";
import { mlaProjections } from "./mla.js";
import type { ForwardBatch, HeadProjections, ModelShard, PartialOutput, Qkv } from "./model-shard.js";
import { addBias, linear, selectRows, shardedRmsNorm } from "./ops.js";
import { inverseFrequencies, rotaryGain } from "./rotary-embedding.js";

/** A layer's attention block, for this rank's heads. The KV cache is the engine's, behind `ForwardBatch.attend`. */
export class SelfAttention {
  readonly norm: Matrix;
  private readonly heads: HeadProjections;
  private readonly output: Matrix;
  private readonly bias: Matrix | undefined;

  constructor(
    private readonly shard: ModelShard,
    private readonly layer: number,
  ) {
    const { latent, outputBias } = shard.config;
    this.norm = shard.weight("attentionNorm", layer);
    this.heads = latent ? mlaProjections(shard, layer, latent) : gqaProjections(shard, layer);
    this.output = shard.weight("attentionOutput", layer);
    // The ranks' outputs are summed, so only the first rank adds the bias.
    this.bias = outputBias && !shard.mesh?.all.rank ? shard.weight("attentionOutputBias", layer) : undefined;
  }

  /** Runs all but the output projection, which it returns for the caller to run tile by tile. */
  async run(x: Rows, batch: ForwardBatch, onlyOutputs: boolean): Promise<PartialOutput> {
    const { kernels } = this.shard;
    const qkv = await this.heads.project(x, batch.positions);
    const headless = this.output.cols === 0;
    if (headless && !batch.everyRankAttends) return () => {};
    const attended = onlyOutputs ? this.attendOutputs(batch, qkv) : batch.attend(this.layer, qkv);
    const mixed = this.heads.expand(await attended);
    return ({ rows, cols }: Box, out: Rows): void => {
      if (headless || out.rows === 0) return;
      kernels.matmul(sliceRows(mixed, ...rows), sliceRows(this.output, ...cols), out, true);
      if (this.bias) addBias(kernels, this.bias, out, cols[0]);
    };
  }

  private async attendOutputs(batch: ForwardBatch, qkv: Qkv): Promise<Rows> {
    if (batch.attendOutputs) return batch.attendOutputs(this.layer, qkv);
    return selectRows(this.shard, "mixedOutputs", await batch.attend(this.layer, qkv), batch.outputs);
  }
}

/** Grouped-query attention, in which each group of query heads shares one head of keys and values. */
function gqaProjections(shard: ModelShard, layer: number): HeadProjections {
  const { config, kernels, recorder, mesh } = shard;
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
    if (split) return recorder.eagerAsync(() => shardedRmsNorm(shard, split, x, gain, x));
    if (x.data.length > 0) kernels.rmsNorm(x, gain, normEpsilon, x);
  };

  return {
    async project(x: Rows, positions: Int32Array): Promise<Qkv> {
      const [queries, keys, values] = [query(x), key(x), value(x)];
      if (norms) {
        await normalise(queries, norms.query, heads * headDim, false);
        await normalise(keys, norms.key, kvHeads * headDim, shard.repeatsKv);
      }
      if (clipQkv !== undefined)
        for (const { data } of [queries, keys, values]) recorder.eager(() => clamp(data, clipQkv));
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
