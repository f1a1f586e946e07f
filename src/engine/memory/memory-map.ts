import { lengthOf, type Span } from "../../distributed/reshard/placement.js";
import { pipelineDepth } from "../../distributed/reshard/reshard.js";
import { type ParallelConfig, type ParallelLayout, parallelLayouts } from "../../model/layouts.js";
import type { BuiltinSettings } from "../../protocol/engine-settings.js";
import { at, range, sumOf } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { aligned, alignment, type ModelInfo, pageShape } from "../config.js";
import { pageTokens } from "../scheduler/sequence.js";
import { byStage, packStage } from "./stages.js";

export type ReshardStrategy = "overlapped" | "inPlace";

/** Weights lie against one end of the arena, and KV pages wherever they do not. */
export interface WeightRegion {
  grid: ParallelConfig;
  end: "low" | "high";
}

/** Where a switch puts things. */
export interface WeightMove {
  to: WeightRegion;
  /** What must be free of KV from the start of the switch. */
  reserved: Span[];
  /** In place, the old stages first slide to these offsets, so that the new ones never catch up with them. */
  slideTo?: number[];
}

const defaultKvBytes = 2 ** 30;
const defaultTokensPerSequence = 1024;

/** The map of a rank's arena. It is the same on every rank: each stage has the room that its largest holder needs. */
export class MemoryMap {
  readonly bytes: number;
  private readonly stageSizes = new Map<string, number[]>();
  /** KV pages are handed out from here on, where neither end's weights are likely to claim them. */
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
    const bytes = memoryBytesPerDevice ?? aligned(2 * this.middle + kvBytes);
    this.bytes = bytes - (bytes % alignment);
  }

  /** What another node's arena may have and this one has not. */
  get pastEnd(): Span {
    return [this.bytes, Number.MAX_SAFE_INTEGER];
  }

  weightBytes(grid: ParallelConfig): number {
    return sumOf(this.stageBytes(grid), (bytes) => bytes);
  }

  weightSpan({ grid, end }: WeightRegion): Span {
    return this.fromEnd(end, 0, this.weightBytes(grid));
  }

  /** Where each stage starts, with the first one `gap` bytes from the end. */
  stageOffsets({ grid, end }: WeightRegion, gap = 0): number[] {
    let depth = gap;
    return this.stageBytes(grid).map((bytes) => {
      depth += bytes;
      return this.fromEnd(end, depth - bytes, bytes)[0];
    });
  }

  pageSpan(grid: ParallelConfig, page: number): Span {
    const bytes = this.pageBytes(grid);
    return [page * bytes, (page + 1) * bytes];
  }

  /** The pages that touch nothing in `taken`, best first. */
  pagesOutside(grid: ParallelConfig, taken: Span[]): number[] {
    const size = this.pageBytes(grid);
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
  kvTokens(grid: ParallelConfig, weightBytes = this.weightBytes(grid)): number {
    const size = this.pageBytes(grid);
    return Math.max(0, Math.floor(this.bytes / size) - Math.ceil(weightBytes / size)) * pageTokens;
  }

  assertFits(grid: ParallelConfig): void {
    if (this.kvTokens(grid) > 0) return;
    const needed = this.weightBytes(grid) + 2 * this.pageBytes(grid);
    const shape = `${grid.layout} on ${grid.nodes} × ${grid.devices} devices`;
    throw new InputError(`${shape} needs at least ${needed} bytes on each, but memoryBytesPerDevice is ${this.bytes}`);
  }

  /** Tokens of KV that are left to both sides while a switch is under way. */
  kvTokensDuring(from: ParallelConfig, to: ParallelConfig, strategy: ReshardStrategy): number {
    const peak = sumOf(this.planMove({ grid: from, end: "low" }, to, strategy).reserved, lengthOf);
    return Math.min(this.kvTokens(from, peak), this.kvTokens(to, peak));
  }

  planMove(from: WeightRegion, grid: ParallelConfig, strategy: ReshardStrategy): WeightMove {
    if (strategy === "overlapped") {
      const to: WeightRegion = { grid, end: from.end === "low" ? "high" : "low" };
      return { to, reserved: [this.weightSpan(from), this.weightSpan(to)] };
    }
    const gap = this.inPlaceGap(from.grid, grid);
    const reserved = [this.fromEnd(from.end, 0, gap + this.weightBytes(from.grid))];
    return { to: { grid, end: from.end }, reserved, slideTo: this.stageOffsets(from, gap) };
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

  private pageBytes(grid: ParallelConfig): number {
    return pageShape(this.model.config, grid).page * Float32Array.BYTES_PER_ELEMENT;
  }

  private fromEnd(end: WeightRegion["end"], depth: number, bytes: number): Span {
    return end === "low" ? [depth, depth + bytes] : [this.bytes - depth - bytes, this.bytes - depth];
  }

  private stageBytes(grid: ParallelConfig): number[] {
    const key = `${grid.layout} ${grid.nodes}`;
    const sizes =
      this.stageSizes.get(key) ??
      byStage(this.model, (stage) =>
        Math.max(
          ...range(grid.nodes * grid.devices).map((rank) => packStage(this.model.config, grid, rank, stage).bytes),
        ),
      );
    this.stageSizes.set(key, sizes);
    return sizes;
  }
}
