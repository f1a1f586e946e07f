import { ffnShardOf } from "../../distributed/device-mesh.js";
import type { Expert, ExpertWork, Matrix, Rows } from "../../kernels/index.js";
import { at, range } from "../../support/collections.js";
import { moeAt } from "../config.js";
import { dispatchAndCombine } from "./expert-parallel.js";
import type { ModelShard, PartialOutput } from "./model-shard.js";
import { addBias, siluAndMul } from "./ops.js";
import { type ExpertRouting, MoeRouter, RowsByExpert } from "./router.js";

/** Runs the rest of a layer: attention's output projection and the feed-forward block, each added to `hidden`. */
export type PostAttention = (attention: PartialOutput, feedForward: FeedForward, hidden: Rows) => Promise<void>;

/**
 * A layer's feed-forward part: its routed experts, and the common block that every token passes through. The common
 * block is the shared expert of an MoE layer, or the MLP of a dense layer.
 */
export class FeedForward {
  readonly norm: Matrix;
  readonly router: MoeRouter;
  /** This rank's shards: the routed experts by id, unless expert parallelism holds them, and then any common block. */
  readonly blocks: Expert[];
  /** The unsharded inner width of each block. */
  readonly widths: number[];
  private readonly dispatches: boolean;
  private readonly hasCommon: boolean;
  /** A dense block's biases. They are small, so every rank holds them whole and no strategy has to move them. */
  private readonly biases: Record<keyof Expert, Matrix> | undefined;

  constructor(
    private readonly shard: ModelShard,
    private readonly layer: number,
  ) {
    const moe = moeAt(shard.config, layer);
    const block = (kind: "expert" | "shared" | "dense", expert?: number): Expert => ({
      gate: shard.weight(`${kind}Gate`, layer, expert),
      up: shard.weight(`${kind}Up`, layer, expert),
      down: shard.weight(`${kind}Down`, layer, expert),
    });
    this.norm = shard.weight("feedForwardNorm", layer);
    this.router = new MoeRouter(shard, layer, moe);
    this.dispatches = Boolean(moe && shard.experts);
    this.hasCommon = !moe || Boolean(moe.shared);
    const routed = range(moe && !this.dispatches ? moe.experts : 0);
    this.blocks = routed.map((expert) => block("expert", expert));
    this.widths = routed.map(() => moe?.expertWidth ?? 0);
    if (this.hasCommon) {
      this.blocks.push(block(moe ? "shared" : "dense"));
      this.widths.push(moe?.shared?.width ?? shard.config.denseWidth);
    }
    if (!moe && shard.config.mlpBias) {
      const bias = (part: "Gate" | "Up" | "Down"): Matrix => shard.weight(`dense${part}Bias`, layer);
      this.biases = { gate: bias("Gate"), up: bias("Up"), down: bias("Down") };
    }
  }

  /** Adds this rank's partial output to `out`. Under expert parallelism it sends tokens to their experts' ranks. */
  async run(x: Rows, out: Rows): Promise<void> {
    const { shard } = this;
    const routing = this.route(x);
    const experts = this.dispatches && shard.experts;
    if (experts) await shard.recorder.eagerAsync(() => dispatchAndCombine(shard, experts, this.layer, x, routing, out));
    this.apply(x, out, this.blocks, 1, routing);
  }

  /** Adds the output of `blocks`, which are this rank's own shards or weights gathered from `ways` ranks. */
  apply(x: Rows, out: Rows, blocks: Expert[], ways: number, routing = this.route(x)): void {
    const { kernels } = this.shard;
    if (x.rows === 0) return;
    if (routing.perToken > 0 && !this.dispatches) kernels.mixture(x, blocks, routing, out);
    const common = this.hasCommon ? blocks.at(-1) : undefined;
    if (!common?.gate.rows) return;
    if (this.biases) this.applyUnfused(x, out, common, ways);
    else kernels.feedForward(x, [{ ...common, rows: new Int32Array(range(x.rows)), weights: routing.common }], out);
  }

  /** Adds any gate and up biases, for the part of the inner width that this rank's row of `ways` ranks holds. */
  addInnerBiases(gates: Rows, ups: Rows, ways: number): void {
    if (!this.biases) return;
    const { config, kernels, mesh } = this.shard;
    const { rank, size } = mesh?.all ?? { rank: 0, size: 1 };
    const { inner } = ffnShardOf(
      size,
      mesh?.hiddenWays ?? 1,
      rank - (rank % ways),
      config.hiddenSize,
      config.denseWidth,
    );
    addBias(kernels, this.biases.gate, gates, inner[0]);
    addBias(kernels, this.biases.up, ups, inner[0]);
  }

  /** Adds any down bias. It counts once, so `hidden` must already hold the sum of the ranks' partial outputs. */
  addOutputBias(hidden: Rows): void {
    if (this.biases && hidden.rows > 0) addBias(this.shard.kernels, this.biases.down, hidden);
  }

  /** The rows that go through each block. */
  work({ ids, weights, perToken, common }: ExpertRouting): ExpertWork[] {
    const { blocks } = this;
    const queue = new RowsByExpert(blocks);
    for (let i = 0; !this.dispatches && i < ids.length; i++) {
      queue.add(at(ids, i), Math.floor(i / perToken), at(weights, i));
    }
    for (let row = 0; this.hasCommon && row < common.length; row++) queue.add(blocks.length - 1, row, at(common, row));
    return queue.work();
  }

  /** The fused kernel takes no biases, so a block that has them runs one operator at a time. */
  private applyUnfused(x: Rows, out: Rows, { gate, up, down }: Expert, ways: number): void {
    const { kernels, recorder, workspace } = this.shard;
    const [gates, ups] = [workspace.rows("gates", x.rows, gate.rows), workspace.rows("ups", x.rows, up.rows)];
    kernels.matmul(x, gate, gates);
    kernels.matmul(x, up, ups);
    this.addInnerBiases(gates, ups, ways);
    recorder.eager(() => siluAndMul(gates.data, ups.data));
    kernels.matmul(gates, down, out, true);
  }

  private route(x: Rows): ExpertRouting {
    return this.router.route(this.router.logits(x));
  }
}
