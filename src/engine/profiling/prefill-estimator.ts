import { lengthOf } from "../../distributed/reshard/placement.js";
import { chooseRingVariant, type RingVariant } from "../../distributed/ring/attention.js";
import { type KvShape, kvShapeOf, storedWidth } from "../../model/config.js";
import { cpSizeOf, epSizeOf, headsOf, type ParallelConfig, tpSizeOf } from "../../model/layouts.js";
import type { BuiltinSettings } from "../../protocol/engine-settings.js";
import { range, sumOf } from "../../support/collections.js";
import type { ModelInfo } from "../config.js";
import { type Batch, type Chunk, decodingChunks } from "../scheduler/batch.js";

/** Smaller steps wait for memory, and say little about arithmetic. */
const tellingTokens = 64;
/** What the past still counts for after a step. */
const retention = 0.8;
/** Of one core, until a prefill has been timed. */
const assumedFlopsPerSecond = 50e9;
/** From one node to the next, for all its ranks together. */
const assumedBytesPerSecond = { direct: 2e9, nats: 0.25e9 };

/** How long prefill takes in each layout: its operations on the busiest rank, at the rate that this node has shown. */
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
    // The last layer is left out: of most tokens, it makes little more than keys and values.
    const whole = Math.max(1, layers - 1);
    this.shapes = range(whole).map((layer) => kvShapeOf(model.config, layer));
    const weights = (ofExperts: boolean): number =>
      sumOf(model.tensors, ({ layer, expert, rows, columns }) =>
        layer !== undefined && layer < whole && (expert !== undefined) === ofExperts ? rows * columns : 0,
      );
    const used = moe ? moe.expertsPerToken / moe.experts : 0;
    this.weightsPerToken = { dense: weights(false), experts: weights(true) * used };
  }

  observe(grid: ParallelConfig, batches: Batch[], stepMs: number): void {
    const telling = batches.filter(({ chunks }) => tokensIn(chunks) - chunks.length >= tellingTokens);
    if (telling.length === 0) return;
    const flops = telling.map(({ chunks }) =>
      sumOf(chunks, ({ start, tokenIds }) => this.rankFlops(grid, tokenIds.length, start)),
    );
    this.flops = retention * this.flops + Math.max(...flops);
    this.ms = retention * this.ms + stepMs;
  }

  get timed(): boolean {
    return this.flops > 0 && this.ms > 0;
  }

  prefillMs(grid: ParallelConfig, newTokens: number, cachedTokens: number): number {
    return (1000 * this.rankFlops(grid, newTokens, cachedTokens)) / this.flopsPerSecond;
  }

  /** What a batch's prefill passes round the ring. */
  ringFor(grid: ParallelConfig, { chunks }: Batch): RingVariant {
    const { config } = this.model;
    const { ring, carrier } = this.settings;
    const prefills = chunks.slice(decodingChunks(chunks));
    if (prefills.length === 0) return "passQ";
    if (ring !== "auto") return ring;
    const shape = kvShapeOf(config, 0);
    const { query, kv } = headsOf(config, grid, 0);
    const cachedTokens = sumOf(prefills, ({ start }) => start);
    return chooseRingVariant(tokensIn(prefills), cachedTokens, {
      nodes: grid.nodes,
      kvPerQuery: (lengthOf(kv) * storedWidth(shape)) / (lengthOf(query) * shape.keyWidth),
      elementBytes: Float32Array.BYTES_PER_ELEMENT,
      flopsPerSecond: this.flopsPerSecond,
      bytesPerSecond: assumedBytesPerSecond[carrier] / grid.devices,
    });
  }

  private get flopsPerSecond(): number {
    return this.timed ? (1000 * this.flops) / this.ms : assumedFlopsPerSecond;
  }

  private rankFlops(grid: ParallelConfig, newTokens: number, cachedTokens: number): number {
    const { config } = this.model;
    const { dense, experts } = this.weightsPerToken;
    const attention = sumOf(
      this.shapes,
      ({ keyWidth, valueWidth, window = Infinity }) =>
        config.heads * (keyWidth + valueWidth) * Math.min(window, cachedTokens + newTokens / 2),
    );
    const perToken = dense + attention + experts / epSizeOf(config, grid);
    return (2 * newTokens * perToken) / (tpSizeOf(grid) * cpSizeOf(grid));
  }
}

function tokensIn(chunks: Chunk[]): number {
  return sumOf(chunks, ({ tokenIds }) => tokenIds.length);
}
