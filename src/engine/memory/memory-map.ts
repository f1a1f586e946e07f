import { lengthOf, type Span } from "../../distributed/reshard/placement.js";
import { pipelineDepth } from "../../distributed/reshard/reshard.js";
import { type ParallelConfig, type ParallelLayout, parallelLayouts } from "../../model/layouts.js";
import type { BuiltinSettings } from "../../protocol/engine-settings.js";
import { at, range, sumOf } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import type { ModelInfo } from "../config.js";
import { pageTokens } from "../scheduler/sequence.js";
import { pageShape } from "./kv-cache.js";
import { byStage, packStage } from "./stages.js";

export type ReshardStrategy = "overlapped" | "inPlace";

/** Where a layout's weights are. They lie against one end of the arena, and KV pages fill the rest. */
export interface WeightRegion {
  parallel: ParallelConfig;
  end: "low" | "high";
}

/** Where a switch puts the new weights. */
export interface WeightMove {
  to: WeightRegion;
  /** The memory that must be free of KV from the start of the switch. */
  reserved: Span[];
  /** In place, the old stages first move to these offsets, so that no new stage overwrites an unread one. */
  slideTo?: number[];
}

const alignment = 64;
const defaultKvBytes = 2 ** 30;
const defaultTokensPerSequence = 1024;

/** Divides a rank's arena between weights and KV. All ranks share one map: a stage is sized for its largest holder. */
export class MemoryMap {
  readonly bytes: number;
  private readonly stageSizes = new Map<string, number[]>();
  /** KV pages are handed out from this offset on, where the weights at either end are unlikely to need them. */
  private readonly middle: number;

  constructor(
    private readonly model: ModelInfo,
    devices: number,
    { memoryBytesPerDevice, maxSequences }: BuiltinSettings,
  ) {
    // A unit may shrink to one node, where its shards are largest.
    const alone = (layout: ParallelLayout): ParallelConfig => ({ ...model.tuning, layout, nodes: 1, devices });
    this.middle = Math.max(...parallelLayouts.map((layout) => this.weightBytes(alone(layout))));
    const tokens = Math.max(model.config.contextLength, maxSequences * defaultTokensPerSequence);
    const kvBytes = Math.min(defaultKvBytes, (tokens / pageTokens) * this.pageBytes(alone("ep")));
    const bytes = memoryBytesPerDevice ?? Math.ceil((2 * this.middle + kvBytes) / alignment) * alignment;
    this.bytes = bytes - (bytes % alignment);
  }

  /** The addresses past this arena's end, which the larger arena of another node may have. */
  get pastEnd(): Span {
    return [this.bytes, Number.MAX_SAFE_INTEGER];
  }

  weightBytes(parallel: ParallelConfig): number {
    return sumOf(this.stageBytes(parallel), (bytes) => bytes);
  }

  weightSpan({ parallel, end }: WeightRegion): Span {
    return this.fromEnd(end, 0, this.weightBytes(parallel));
  }

  /** Where each stage starts, with the first one `gap` bytes from the end. */
  stageOffsets({ parallel, end }: WeightRegion, gap = 0): number[] {
    let depth = gap;
    return this.stageBytes(parallel).map((bytes) => {
      depth += bytes;
      return this.fromEnd(end, depth - bytes, bytes)[0];
    });
  }

  pageSpan(parallel: ParallelConfig, page: number): Span {
    const bytes = this.pageBytes(parallel);
    return [page * bytes, (page + 1) * bytes];
  }

  /** The pages that overlap nothing in `taken`, in the order in which they should be handed out. */
  pagesOutside(parallel: ParallelConfig, taken: Span[]): number[] {
    const size = this.pageBytes(parallel);
    const blocked = new Uint8Array(Math.floor(this.bytes / size));
    for (const [start, end] of taken) blocked.fill(1, Math.floor(start / size), Math.ceil(end / size));
    const first = Math.ceil(this.middle / size);
    const pages: number[] = [];
    for (let index = 0; index < blocked.length; index++) {
      const page = (first + index) % blocked.length;
      if (!blocked[page]) pages.push(page);
    }
    return pages;
  }

  /** Tokens of KV that one attention group is sure to have beside `weightBytes`, whichever end those are at. */
  kvTokens(parallel: ParallelConfig, weightBytes = this.weightBytes(parallel)): number {
    const size = this.pageBytes(parallel);
    return Math.max(0, Math.floor(this.bytes / size) - Math.ceil(weightBytes / size)) * pageTokens;
  }

  assertFits(parallel: ParallelConfig): void {
    if (this.kvTokens(parallel) > 0) return;
    const needed = this.weightBytes(parallel) + 2 * this.pageBytes(parallel);
    const shape = `${parallel.layout} on ${parallel.nodes} × ${parallel.devices} devices`;
    throw new InputError(`${shape} needs at least ${needed} bytes on each, but memoryBytesPerDevice is ${this.bytes}`);
  }

  /** The tokens of KV that fit in both layouts while a switch is under way. */
  kvTokensDuring(from: ParallelConfig, to: ParallelConfig, strategy: ReshardStrategy): number {
    const peak = sumOf(this.planMove({ parallel: from, end: "low" }, to, strategy).reserved, lengthOf);
    return Math.min(this.kvTokens(from, peak), this.kvTokens(to, peak));
  }

  /** The strategies that leave room for KV, best first. Overlapped is best, unless it would take most of the cache. */
  feasibleStrategies(parallel: ParallelConfig): ReshardStrategy[] {
    const ep: ParallelConfig = { ...parallel, layout: "ep" };
    const tp: ParallelConfig = { ...parallel, layout: "tp" };
    const room = (strategy: ReshardStrategy): number =>
      Math.min(this.kvTokensDuring(ep, tp, strategy), this.kvTokensDuring(tp, ep, strategy));
    const ranked: ReshardStrategy[] = ["overlapped", "inPlace"];
    if (2 * room("overlapped") < room("inPlace")) ranked.reverse();
    return ranked.filter((strategy) => room(strategy) > 0);
  }

  planMove(from: WeightRegion, parallel: ParallelConfig, strategy: ReshardStrategy): WeightMove {
    if (strategy === "overlapped") {
      const to: WeightRegion = { parallel, end: from.end === "low" ? "high" : "low" };
      return { to, reserved: [this.weightSpan(from), this.weightSpan(to)] };
    }
    const gap = this.inPlaceGap(from.parallel, parallel);
    const reserved = [this.fromEnd(from.end, 0, gap + this.weightBytes(from.parallel))];
    return { to: { parallel, end: from.end }, reserved, slideTo: this.stageOffsets(from, gap) };
  }

  /** The least gap for which each new stage ends before the first old stage that may still be unread. */
  private inPlaceGap(from: ParallelConfig, to: ParallelConfig): number {
    const old = this.stageBytes(from);
    let lead = 0;
    let gap = 0;
    for (const [stage, bytes] of this.stageBytes(to).entries()) {
      lead += bytes - (stage >= pipelineDepth ? at(old, stage - pipelineDepth) : 0);
      gap = Math.max(gap, lead);
    }
    return gap;
  }

  private pageBytes(parallel: ParallelConfig): number {
    return pageShape(this.model.config, parallel).page * Float32Array.BYTES_PER_ELEMENT;
  }

  private fromEnd(end: WeightRegion["end"], depth: number, bytes: number): Span {
    return end === "low" ? [depth, depth + bytes] : [this.bytes - depth - bytes, this.bytes - depth];
  }

  private stageBytes(parallel: ParallelConfig): number[] {
    const key = `${parallel.layout} ${parallel.nodes}`;
    const cached = this.stageSizes.get(key);
    if (cached) return cached;
    const ranks = range(parallel.nodes * parallel.devices);
    const sizes = byStage(this.model, (stage) =>
      Math.max(...ranks.map((rank) => packStage(this.model.config, parallel, rank, stage).bytes)),
    );
    this.stageSizes.set(key, sizes);
    return sizes;
  }
}
