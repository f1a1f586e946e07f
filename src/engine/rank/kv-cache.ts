import type { ModelConfig } from "../../model/config.js";
import { type Grid, headsOf } from "../../parallel/layouts.js";
import { type Box, lengthOf, type Span } from "../../parallel/placement.js";
import type { ShardStore } from "../../parallel/reshard.js";
import { asRows, type Matrix, type Pages } from "../../tensor/index.js";
import { pageShape } from "../model.js";
import type { PageCopy } from "../scheduler/batch.js";
import { pageTokens } from "../scheduler/sequence.js";

/** The whole arena seen as KV pages of one layout. The scheduler knows which of them are not weights. */
export class KvCache {
  private readonly shape: ReturnType<typeof pageShape>;
  private readonly heads: Span;

  constructor(
    private readonly arena: Float32Array,
    private readonly config: ModelConfig,
    grid: Grid,
    rank: number,
  ) {
    this.shape = pageShape(config, grid);
    this.heads = headsOf(config, grid, rank).kv;
  }

  layer(layer: number): { keys: Pages; values: Pages } {
    const { headDim } = this.config;
    const plane = (index: number): Pages => ({
      dtype: "f32",
      data: this.arena.subarray(index * this.shape.plane),
      heads: lengthOf(this.heads),
      width: headDim,
      pageSize: pageTokens,
      pageStride: this.shape.page,
      headStride: this.shape.head,
      slotStride: headDim,
    });
    return { keys: plane(2 * layer), values: plane(2 * layer + 1) };
  }

  copy(copies: PageCopy[]): void {
    const { page } = this.shape;
    for (const [from, to] of copies) this.arena.copyWithin(to * page, from * page, (from + 1) * page);
  }

  /** Runs of pages, by id, as tensors of [pages, KV heads]. */
  store(runs: ReadonlyMap<string, number[]>): ShardStore {
    const { page: pageFloats, head: headFloats } = this.shape;
    const views = (run: string, { rows, cols }: Box): Matrix[] => {
      const pages = runs.get(run);
      if (!pages) throw new RangeError(`this rank has no pages for KV run ${run}`);
      const floats = lengthOf(cols) * headFloats;
      return pages.slice(...rows).map((page) => {
        const start = page * pageFloats + (cols[0] - this.heads[0]) * headFloats;
        return asRows(this.arena.subarray(start, start + floats), 1, floats);
      });
    };
    return { views };
  }
}
