import type { Span } from "../../../distributed/reshard/placement.js";
import { shapeOfBox, type Tiling, tileByRows } from "../../../distributed/tiles.js";
import { type Rows, rowOf } from "../../../kernels/index.js";
import { at } from "../../../support/collections.js";
import type { MicroBatch } from "../micro-batch.js";
import type { Parameter } from "../parameter.js";
import type { LayerContext, LayerPass } from "./context.js";
import { ParallelLinear } from "./linear.js";
import { buildRmsNorm, type NormForward } from "./norm.js";
import { denseRows } from "./partitioned-matmul.js";

/** The embedding and the head are both split by vocabulary. */
export function vocabularyTiling({ config }: LayerContext, ways: number): Tiling {
  return tileByRows(config.vocabSize, config.hiddenSize, ways);
}

export class VocabParallelEmbedding {
  readonly parameter: Parameter;
  private readonly vocabulary: Span;

  constructor(private readonly context: LayerContext) {
    const { rank, size } = context.tpGroup;
    const box = at(vocabularyTiling(context, size), rank);
    this.vocabulary = box.rows;
    this.parameter = context.newParameter([{ tensor: context.tensor("embedding").name, box }], [rank]);
  }

  /** Adds to `hidden`. */
  async forward(batch: MicroBatch, hidden: Rows): Promise<void> {
    const { kernels, tiles, activations } = this.context;
    const partial = activations.allocate(batch.ids.length, hidden.cols);
    kernels.gather(this.parameter.values, this.localIds(batch), partial);
    await tiles.redistribute(partial, this.replicatedTiling(batch), this.context.residualTiling(batch), hidden);
    activations.release(partial);
  }

  /** Adds to `gradient`. */
  async backward(batch: MicroBatch, dHidden: Rows, gradient: Rows): Promise<void> {
    const { kernels, tiles, activations } = this.context;
    const all = activations.zeros(batch.ids.length, dHidden.cols);
    await tiles.redistribute(dHidden, this.context.residualTiling(batch), this.replicatedTiling(batch), all);
    const ids = this.localIds(batch);
    const rows = new Int32Array(ids.keys()).filter((row) => ids[row] !== -1);
    const mine = activations.allocate(rows.length, all.cols);
    kernels.gather(all, rows, mine);
    const ownIds = ids.filter((id) => id !== -1);
    kernels.scatterAdd(mine, ownIds, gradient);
    for (const buffer of [all, mine]) activations.release(buffer);
  }

  private localIds({ ids }: MicroBatch): Int32Array {
    const [first, end] = this.vocabulary;
    return ids.map((id) => (id >= first && id < end ? id - first : -1));
  }

  private replicatedTiling(batch: MicroBatch): Tiling {
    return this.context.residualTiling(batch).map(({ cols }) => ({ rows: [0, batch.ids.length], cols }));
  }
}

/** The final norm, the output head and the loss. */
export class LmHeadWithLoss {
  readonly parameter: Parameter;
  private readonly norm: NormForward;
  private readonly linear: ParallelLinear;

  /** With tied embeddings, `embedding` is the one that this rank holds, if it does. */
  constructor(
    private readonly context: LayerContext,
    embedding?: Parameter,
  ) {
    const { tiedEmbeddings } = context.config;
    const tensor = context.tensor(tiedEmbeddings ? "embedding" : "head");
    const partition = [{ by: "outputs", ways: context.tpGroup.size }] as const;
    this.norm = buildRmsNorm(context, "finalNorm");
    this.linear = new ParallelLinear(context, partition, [[tensor]], tiedEmbeddings ? embedding : undefined);
    this.parameter = this.linear.parameter;
  }

  /**
   * Turns `hidden` into its gradient, and writes this rank's part of the batch's `logprobs`. Those are taken before
   * temperature, as the sampler reports them; the gradient is that of the distribution that was sampled.
   */
  async run(hidden: Rows, temperature: number, logprobs: Float32Array, pass: LayerPass): Promise<void> {
    const { config, kernels, tpGroup } = this.context;
    const { batch, scope } = pass;
    const residual = this.context.residualTiling(batch);
    const before = (row: number): number => batch.outputs.filter((output) => output < row).length;
    const spans = residual.map(({ rows }): Span => [before(rows[0]), before(rows[1])]);
    const tiling = (cols: number): Tiling => spans.map((rows) => ({ rows, cols: [0, cols] }));
    const mine = at(spans, tpGroup.rank);
    const rows = batch.outputs.subarray(...mine).map((row) => row - at(residual, tpGroup.rank).rows[0]);

    const picked = scope.allocate(...shapeOfBox(at(tiling(hidden.cols), tpGroup.rank)));
    kernels.gather(hidden, rows, picked);
    const normalised = this.norm(picked, pass);
    const [from, to] = [tiling(hidden.cols), tiling(config.vocabSize)];
    const projected = await this.linear.forward(normalised.normed, from, [to], denseRows(batch.outputs.length), pass);
    const logits = at(projected.outputs, 0);
    const targets = batch.targets.subarray(...mine);
    const argmax = new Int32Array(1);
    for (const [row, target] of targets.entries()) {
      const scores = rowOf(logits, row);
      kernels.largest(scores, argmax);
      const peak = at(scores, at(argmax, 0));
      logprobs[mine[0] + row] = at(scores, target) - peak - kernels.logSumExp(scores, peak, 1, -Infinity);
    }

    // The gradient of −w · log softmax(z / T)[target] is w · (softmax(z / T) − one-hot) / T.
    kernels.softmaxRows(logits, temperature);
    for (const [row, target] of targets.entries()) {
      logits.data[row * logits.stride + target] = at(logits.data, row * logits.stride + target) - 1;
    }
    const scales = batch.weights.subarray(...mine).map((weight) => weight / temperature);
    kernels.scaleRows(logits, scales);
    const d = await projected.backward([logits]);
    await normalised.backward(d);
    hidden.data.fill(0);
    kernels.scatterAdd(d, rows, hidden);
  }
}
