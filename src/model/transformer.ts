import type { ProcessGroup } from "../distributed/collective/process-group.js";
import { evenPart, lengthOf } from "../distributed/reshard/placement.js";
import { type Matrix, type Rows, sliceColumns } from "../kernels/index.js";
import { at, range } from "../support/collections.js";
import { SelfAttention } from "./layers/attention.js";
import { allToAllRows, tensorParallelAllReduce } from "./layers/communication.js";
import { FeedForward, type PostAttention } from "./layers/feed-forward.js";
import type { FfnStrategy, ForwardBatch, ModelShard } from "./layers/model-shard.js";
import { selectRows } from "./layers/ops.js";
import { weightGathered } from "./layers/weight-gathered.js";
import { weightStationary1d, weightStationary2d } from "./layers/weight-stationary.js";

/** Logits over the whole vocabulary, for the outputs from `first` on. Tensor-parallel ranks divide the outputs. */
export interface Logits {
  first: number;
  rows: Rows;
}

/** One rank's part of the forward pass. A rank with no tokens runs it too, since others need its experts. */
export class Transformer {
  private readonly attentions: SelfAttention[];
  private readonly feedForwards: FeedForward[];
  private readonly embedding: Matrix;
  private readonly finalNorm: Matrix;
  private readonly head: Matrix;

  constructor(private readonly shard: ModelShard) {
    const { layers, tiedEmbeddings } = shard.config;
    this.attentions = range(layers).map((layer) => new SelfAttention(shard, layer));
    this.feedForwards = range(layers).map((layer) => new FeedForward(shard, layer));
    this.embedding = shard.weight("embedding");
    this.finalNorm = shard.weight("finalNorm");
    this.head = tiedEmbeddings ? this.embedding : shard.weight("head");
  }

  async forward(batch: ForwardBatch, strategy: FfnStrategy): Promise<Logits> {
    const { config, kernels, workspace, mesh } = this.shard;
    const tpGroup = mesh?.all;
    const activations = (name: string): Rows => workspace.rows(name, batch.ids.length, config.hiddenSize);
    const [hidden, normed] = [activations("hidden"), activations("normed")];
    const pickOutputs = (): Rows => selectRows(this.shard, "outputs", hidden, batch.outputs);
    const finish = this.postAttention(strategy);
    let outputRows: Rows | undefined;
    await this.embed(batch.ids, hidden);
    for (const [layer, attention] of this.attentions.entries()) {
      kernels.rmsNorm(hidden, attention.norm, config.normEpsilon, normed);
      // For tokens whose logits are not wanted, the last layer needs only the keys and values.
      if (layer === config.layers - 1 && batch.outputs.length < hidden.rows) outputRows = pickOutputs();
      const attentionOutput = await attention.run(normed, batch, outputRows !== undefined);
      const feedForward = at(this.feedForwards, layer);
      await finish(attentionOutput, feedForward, outputRows ?? hidden);
      feedForward.addOutputBias(outputRows ?? hidden);
    }
    const outputs = outputRows ?? pickOutputs();
    kernels.rmsNorm(outputs, this.finalNorm, config.normEpsilon, outputs);
    const logits = workspace.rows("logits", outputs.rows, this.head.rows);
    kernels.matmul(outputs, this.head, logits);
    return tpGroup && logits.rows > 0 ? this.gatherLogits(tpGroup, logits) : { first: 0, rows: logits };
  }

  private postAttention({ gatheredWays: ways, overlap }: FfnStrategy): PostAttention {
    const { shard } = this;
    if (!shard.mesh || (ways === 1 && !overlap)) return weightStationary1d(shard);
    if (ways === undefined) return weightStationary2d(shard, shard.mesh, overlap);
    return weightGathered(shard, shard.mesh, this.feedForwards, { ways, overlap });
  }

  /** The embedding is sharded by vocabulary: each rank looks up the ids that it holds, and an all-reduce joins them. */
  private async embed(ids: Int32Array, hidden: Rows): Promise<void> {
    const { config, kernels, recorder, mesh } = this.shard;
    const tpGroup = mesh?.all;
    const [start, end] = evenPart(config.vocabSize, tpGroup?.size ?? 1, tpGroup?.rank ?? 0);
    const localIds = new Int32Array(ids.length);
    recorder.eager(() => {
      for (const [row, id] of ids.entries()) localIds[row] = id >= start && id < end ? id - start : -1;
    });
    kernels.gather(this.embedding, localIds, hidden);
    if (tpGroup) await tensorParallelAllReduce(this.shard, tpGroup, hidden);
  }

  /** Exchanges a shard of the vocabulary for every output against the whole vocabulary for this rank's outputs. */
  private async gatherLogits(tpGroup: ProcessGroup, logits: Rows): Promise<Logits> {
    const { config, kernels, workspace } = this.shard;
    const mine = evenPart(logits.rows, tpGroup.size, tpGroup.rank);
    const columns = range(tpGroup.size).map((rank) => evenPart(config.vocabSize, tpGroup.size, rank));
    const parts = await allToAllRows(this.shard, tpGroup, logits, columns.map(lengthOf));
    const joined = workspace.rows("joinedLogits", lengthOf(mine), config.vocabSize);
    for (const [rank, part] of parts.entries()) kernels.copy(part, sliceColumns(joined, ...at(columns, rank)));
    return { first: mine[0], rows: joined };
  }
}
