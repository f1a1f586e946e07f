import { lengthOf } from "../../distributed/reshard/placement.js";
import { chooseRingVariant, type RingVariant } from "../../distributed/ring/attention.js";
import { type KvShape, kvShapeOf, storedWidth } from "../../model/config.js";
import { cpSizeOf, epSizeOf, headsOf, type ParallelConfig, tpSizeOf } from "../../model/layouts.js";
import type { BuiltinSettings } from "../../protocol/engine-settings.js";
import { range, sumOf } from "../../support/collections.js";
import type { ModelInfo } from "../config.js";
import { type Batch, type Chunk, decodingChunks } from "../scheduler/batch.js";

/** Smaller steps are bound by memory, and say little about the speed of arithmetic. */
const minObservedTokens = 64;
/** The weight that earlier observations keep at each new one. */
const decay = 0.8;
/** The speed assumed for one core until a prefill has been timed. */
const assumedFlopsPerSecond = 50e9;
/** The bandwidth assumed from one node to the next, for all its ranks together. */
const assumedBytesPerSecond = { direct: 2e9, nats: 0.25e9 };

/** Estimates a prefill's time in any layout, from its FLOPs on the busiest rank and the rate measured on this node. */
export class PrefillEstimator {
  private flops = 0;
  private ms = 0;
  private readonly shapes: KvShape[];
  private readonly weightsPerToken: { dense: number; experts: number };

  constructor(
    private readonly model: ModelInfo,
    private readonly settings: BuiltinSettings,
  ) {
    const { moe, layers } = model.config;
    // The last layer is left out, because for most tokens it computes little more than keys and values.
    const whole = Math.max(1, layers - 1);
    this.shapes = range(whole).map((layer) => kvShapeOf(model.config, layer));
    const weights = (ofExperts: boolean): number =>
      sumOf(model.tensors, ({ layer, expert, rows, columns }) =>
        layer !== undefined && layer < whole && (expert !== undefined) === ofExperts ? rows * columns : 0,
      );
    const used = moe ? moe.expertsPerToken / moe.experts : 0;
    this.weightsPerToken = { dense: weights(false), experts: weights(true) * used };
  }

  observe(parallel: ParallelConfig, batches: Batch[], stepMs: number): void {
    const observed = batches.filter(({ chunks }) => tokensIn(chunks) - chunks.length >= minObservedTokens);
    if (observed.length === 0) return;
    const flops = observed.map(({ chunks }) =>
      sumOf(chunks, ({ start, tokenIds }) => this.rankFlops(parallel, tokenIds.length, start)),
    );
    this.flops = decay * this.flops + Math.max(...flops);
    this.ms = decay * this.ms + stepMs;
  }

  get timed(): boolean {
    return this.flops > 0 && this.ms > 0;
  }

  prefillMs(parallel: ParallelConfig, newTokens: number, cachedTokens: number): number {
    return (1000 * this.rankFlops(parallel, newTokens, cachedTokens)) / this.flopsPerSecond;
  }

  /** Chooses between pass-KV and pass-Q ring attention for the prefill chunks of a batch. */
  ringVariantFor(parallel: ParallelConfig, chunks: Chunk[]): RingVariant {
    const { config } = this.model;
    const { ring, carrier } = this.settings;
    const prefills = chunks.slice(decodingChunks(chunks));
    if (prefills.length === 0) return "passQ";
    if (ring !== "auto") return ring;
    const shape = kvShapeOf(config, 0);
    const { query, kv } = headsOf(config, parallel, 0);
    const cachedTokens = sumOf(prefills, ({ start }) => start);
    return chooseRingVariant(tokensIn(prefills), cachedTokens, {
      nodes: parallel.nodes,
      kvPerQuery: (lengthOf(kv) * storedWidth(shape)) / (lengthOf(query) * shape.keyWidth),
      elementBytes: Float32Array.BYTES_PER_ELEMENT,
      flopsPerSecond: this.flopsPerSecond,
      bytesPerSecond: assumedBytesPerSecond[carrier] / parallel.devices,
    });
  }

  private get flopsPerSecond(): number {
    return this.timed ? (1000 * this.flops) / this.ms : assumedFlopsPerSecond;
  }

  private rankFlops(parallel: ParallelConfig, newTokens: number, cachedTokens: number): number {
    const { config } = this.model;
    const { dense, experts } = this.weightsPerToken;
    const attention = sumOf(
      this.shapes,
      ({ keyWidth, valueWidth, window = Infinity }) =>
        config.heads * (keyWidth + valueWidth) * Math.min(window, cachedTokens + newTokens / 2),
    );
    const perToken = dense + attention + experts / epSizeOf(config, parallel);
    return (2 * newTokens * perToken) / (tpSizeOf(parallel) * cpSizeOf(parallel));
  }
}

function tokensIn(chunks: Chunk[]): number {
  return sumOf(chunks, ({ tokenIds }) => tokenIds.length);
}
