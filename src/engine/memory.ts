import { type Grid, type GridLayout, gridLayouts } from "../parallel/layouts.js";
import { lengthOf, type Span } from "../parallel/placement.js";
import { pipelineDepth } from "../parallel/reshard.js";
import type { BuiltinSettings } from "../protocol/builtin-settings.js";
import { at, range, sumOf } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import { aligned, alignment, type Model, pageShape } from "./model.js";
import { pageTokens } from "./scheduler/sequence.js";
import { byStage, packStage } from "./stages.js";

export type ReshardStrategy = "overlapped" | "inPlace";

/** Weights lie against one end of the arena, and KV pages wherever they do not. */
export interface Site {
  grid: Grid;
  end: "low" | "high";
}

/** Where a switch puts things. */
export interface Move {
  to: Site;
  /** What must be free of KV from the start of the switch. */
  reserved: Span[];
  /** In place, the old stages first slide to these offsets, so that the new ones never catch up with them. */
  slideTo?: number[];
}

const defaultKvBytes = 2 ** 30;
const defaultTokensPerSequence = 1024;

/** The map of a rank's arena. It is the same on every rank: each stage has the room that its largest holder needs. */
export class Memory {
  readonly bytes: number;
  private readonly stageSizes = new Map<string, number[]>();
  /** KV pages are handed out from here on, where neither end's weights are likely to claim them. */
  private readonly middle: number;

  constructor(
    private readonly model: Model,
    devices: number,
    { memoryBytesPerDevice, maxSequences }: BuiltinSettings,
  ) {
    // A unit may shrink to one node, where its shards are largest.
    const alone = (layout: GridLayout): Grid => ({ ...model.tuning, layout, nodes: 1, devices });
    this.middle = Math.max(...gridLayouts.map((layout) => this.weightBytes(alone(layout))));
    const tokens = Math.max(model.config.contextLength, maxSequences * defaultTokensPerSequence);
    const kvBytes = Math.min(defaultKvBytes, (tokens / pageTokens) * this.pageBytes(alone("ep")));
    const bytes = memoryBytesPerDevice ?? aligned(2 * this.middle + kvBytes);
    this.bytes = bytes - (bytes % alignment);
  }

  /** What another node's arena may have and this one has not. */
  get beyond(): Span {
    return [this.bytes, Number.MAX_SAFE_INTEGER];
  }

  weightBytes(grid: Grid): number {
    return sumOf(this.stageBytes(grid), (bytes) => bytes);
  }

  weights({ grid, end }: Site): Span {
    return this.fromEnd(end, 0, this.weightBytes(grid));
  }

  /** Where each stage starts, with the first one `gap` bytes from the end. */
  stageOffsets({ grid, end }: Site, gap = 0): number[] {
    let depth = gap;
    return this.stageBytes(grid).map((bytes) => {
      depth += bytes;
      return this.fromEnd(end, depth - bytes, bytes)[0];
    });
  }

  pageSpan(grid: Grid, page: number): Span {
    const bytes = this.pageBytes(grid);
    return [page * bytes, (page + 1) * bytes];
  }

  /** The pages that touch nothing in `taken`, best first. */
  pages(grid: Grid, taken: Span[]): number[] {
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
  kvTokens(grid: Grid, weightBytes = this.weightBytes(grid)): number {
    const size = this.pageBytes(grid);
    return Math.max(0, Math.floor(this.bytes / size) - Math.ceil(weightBytes / size)) * pageTokens;
  }

  assertFits(grid: Grid): void {
    if (this.kvTokens(grid) > 0) return;
    const needed = this.weightBytes(grid) + 2 * this.pageBytes(grid);
    const shape = `${grid.layout} on ${grid.nodes} × ${grid.devices} devices`;
    throw new InputError(`${shape} needs at least ${needed} bytes on each, but memoryBytesPerDevice is ${this.bytes}`);
  }

  /** Tokens of KV that are left to both sides while a switch is under way. */
  kvTokensDuring(from: Grid, to: Grid, strategy: ReshardStrategy): number {
    const peak = sumOf(this.move({ grid: from, end: "low" }, to, strategy).reserved, lengthOf);
    return Math.min(this.kvTokens(from, peak), this.kvTokens(to, peak));
  }

  move(from: Site, grid: Grid, strategy: ReshardStrategy): Move {
    if (strategy === "overlapped") {
      const to: Site = { grid, end: from.end === "low" ? "high" : "low" };
      return { to, reserved: [this.weights(from), this.weights(to)] };
    }
    const gap = this.inPlaceGap(from.grid, grid);
    const reserved = [this.fromEnd(from.end, 0, gap + this.weightBytes(from.grid))];
    return { to: { grid, end: from.end }, reserved, slideTo: this.stageOffsets(from, gap) };
  }

  /** The least gap for which each new stage ends before the first old stage that may still be unread. */
  private inPlaceGap(from: Grid, to: Grid): number {
    const old = this.stageBytes(from);
    let lead = 0;
    let gap = 0;
    for (const [stage, bytes] of this.stageBytes(to).entries()) {
      lead += bytes - (stage >= pipelineDepth ? at(old, stage - pipelineDepth) : 0);
      gap = Math.max(gap, lead);
    }
    return gap;
  }

  private pageBytes(grid: Grid): number {
    return pageShape(this.model.config, grid).page * Float32Array.BYTES_PER_ELEMENT;
  }

  private fromEnd(end: Site["end"], depth: number, bytes: number): Span {
    return end === "low" ? [depth, depth + bytes] : [this.bytes - depth - bytes, this.bytes - depth];
  }

  private stageBytes(grid: Grid): number[] {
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
