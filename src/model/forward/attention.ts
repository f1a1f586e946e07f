import type { Box } from "../../parallel/placement.js";
import { type Matrix, type Rows, sliceRows } from "../../tensor/index.js";
import type { ModelShard, Product, Projections, Tokens } from "./block.js";
import { groupedQueryHeads } from "./grouped-query.js";
import { latentHeads } from "./latent.js";
import { addBias } from "./linear.js";
import { pickRows } from "./pick-rows.js";

/** What happens on either side of `Tokens.attend`, for the heads that this rank holds. */
export interface Heads {
  project(x: Rows, positions: Int32Array): Projections | Promise<Projections>;
  /** From what attention returned to the input of the output projection. */
  expand(mixed: Rows): Rows;
}

export class Attention {
  readonly norm: Matrix;
  private readonly heads: Heads;
  private readonly output: Matrix;
  private readonly bias: Matrix | undefined;

  constructor(
    private readonly shard: ModelShard,
    private readonly layer: number,
  ) {
    const { latent, outputBias } = shard.config;
    this.norm = shard.weight("attentionNorm", layer);
    this.heads = latent ? latentHeads(shard, layer, latent) : groupedQueryHeads(shard, layer);
    this.output = shard.weight("attentionOutput", layer);
    // The ranks' results are summed, so only one of them adds it.
    this.bias = outputBias && !shard.mesh?.all.rank ? shard.weight("attentionOutputBias", layer) : undefined;
  }

  /** Everything but the output projection, which is left to the caller to run tile by tile. */
  async run(x: Rows, tokens: Tokens, onlyOutputs: boolean): Promise<Product> {
    const { kernels } = this.shard;
    const projections = await this.heads.project(x, tokens.positions);
    const headless = this.output.cols === 0;
    if (headless && !tokens.everyRankAttends) return () => {};
    const attended = onlyOutputs ? this.attendOutputs(tokens, projections) : tokens.attend(this.layer, projections);
    const mixed = this.heads.expand(await attended);
    return ({ rows, cols }: Box, out: Rows): void => {
      if (headless || out.rows === 0) return;
      kernels.matmul(sliceRows(mixed, ...rows), sliceRows(this.output, ...cols), out, true);
      if (this.bias) addBias(kernels, this.bias, out, cols[0]);
    };
  }

  private async attendOutputs(tokens: Tokens, projections: Projections): Promise<Rows> {
    if (tokens.attendOutputs) return tokens.attendOutputs(this.layer, projections);
    return pickRows(this.shard, "mixedOutputs", await tokens.attend(this.layer, projections), tokens.outputs);
  }
}
