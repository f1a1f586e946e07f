import type { Group } from "../../collective/types.js";
import { evenPart, lengthOf } from "../../parallel/placement.js";
import { range } from "../../support/collections.js";
import { type Matrix, type Rows, sliceColumns } from "../../tensor/index.js";
import { attentionBlock } from "./attention.js";
import type { Block, ModelShard, Tokens } from "./block.js";
import { feedForwardBlock } from "./feed-forward.js";
import { rowsBetween } from "./workspace.js";

/** Logits over the whole vocabulary, for the outputs from `first` on. Ranks that slice a layer divide the outputs. */
export interface Logits {
  first: number;
  rows: Rows;
}

/** One rank's part of the forward pass. A rank with no tokens runs it too, since others need its experts. */
export class Transformer {
  private readonly blocks: Block[];
  private readonly embedding: Matrix;
  private readonly finalNorm: Matrix;
  private readonly head: Matrix;

  constructor(private readonly shard: ModelShard) {
    const { layers, tiedEmbeddings } = shard.config;
    this.blocks = range(layers).flatMap((layer) => [attentionBlock(shard, layer), feedForwardBlock(shard, layer)]);
    this.embedding = shard.weight("embedding");
    this.finalNorm = shard.weight("finalNorm");
    this.head = tiedEmbeddings ? this.embedding : shard.weight("head");
  }

  async forward(tokens: Tokens): Promise<Logits> {
    const { config, kernels, workspace, slices } = this.shard;
    const activations = (name: string): Rows => workspace.rows(name, tokens.ids.length, config.hiddenSize);
    const [hidden, normed, delta] = [activations("hidden"), activations("normed"), activations("delta")];
    await this.embed(tokens.ids, hidden);
    for (const block of this.blocks) {
      kernels.rmsNorm(hidden, block.norm, config.normEpsilon, normed);
      delta.data.fill(0);
      await block.run(normed, tokens, delta);
      if (slices) await slices.allReduce(delta.data);
      kernels.add(delta, hidden);
    }
    const outputs = rowsBetween(normed, 0, tokens.outputs.length);
    kernels.gather(hidden, tokens.outputs, outputs);
    kernels.rmsNorm(outputs, this.finalNorm, config.normEpsilon, outputs);
    const logits = workspace.rows("logits", outputs.rows, this.head.rows);
    kernels.matmul(outputs, this.head, logits);
    return slices && logits.rows > 0 ? this.joinVocabulary(slices, logits) : { first: 0, rows: logits };
  }

  private async embed(ids: Int32Array, hidden: Rows): Promise<void> {
    const { config, kernels, slices } = this.shard;
    const [start, end] = evenPart(config.vocabSize, slices?.size ?? 1, slices?.rank ?? 0);
    const localIds = ids.map((id) => (id >= start && id < end ? id - start : -1));
    kernels.gather(this.embedding, localIds, hidden);
    await slices?.allReduce(hidden.data);
  }

  /** From some of the vocabulary for every output, to all of it for some outputs. */
  private async joinVocabulary(slices: Group, logits: Rows): Promise<Logits> {
    const { config, kernels, workspace } = this.shard;
    const mine = evenPart(logits.rows, slices.size, slices.rank);
    const parts = range(slices.size).map((rank) => {
      const columns = evenPart(config.vocabSize, slices.size, rank);
      return { columns, rows: workspace.rows(`logits of rank ${rank}`, lengthOf(mine), lengthOf(columns)) };
    });
    await slices.allToAll(
      range(slices.size).map((rank) => rowsBetween(logits, ...evenPart(logits.rows, slices.size, rank)).data),
      parts.map(({ rows }) => rows.data),
    );
    const joined = workspace.rows("joinedLogits", lengthOf(mine), config.vocabSize);
    for (const { columns, rows } of parts) kernels.copy(rows, sliceColumns(joined, ...columns));
    return { first: mine[0], rows: joined };
  }
}
