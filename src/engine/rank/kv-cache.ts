import type { ModelConfig } from "../../model/config.js";
import type { Projections } from "../../model/forward/block.js";
import { type KvShape, kvShapeOf } from "../../model/kv-shape.js";
import { type Grid, headsOf } from "../../parallel/layouts.js";
import { type Box, lengthOf, type Span } from "../../parallel/placement.js";
import type { ShardStore } from "../../parallel/reshard.js";
import { at, range } from "../../support/collections.js";
import { asRows, type Kernels, type Matrix, type Pages } from "../../tensor/index.js";
import { pageShape } from "../model.js";
import type { PageCopy } from "../scheduler/batch.js";
import { pageTokens } from "../scheduler/sequence.js";

export interface LayerKv {
  shape: KvShape;
  keys: Pages;
  values: Pages;
}

/** The whole arena seen as KV pages of one layout. The scheduler knows which of them are not weights. */
export class KvCache {
  private readonly shape: ReturnType<typeof pageShape>;
  private readonly heads: Span;
  private readonly layers: LayerKv[];

  constructor(
    private readonly arena: Float32Array,
    config: ModelConfig,
    grid: Grid,
    rank: number,
  ) {
    this.shape = pageShape(config, grid);
    this.heads = headsOf(config, grid, rank).kv;
    this.layers = range(config.layers).map((layer) => this.viewLayer(layer, kvShapeOf(config, layer)));
  }

  layer(layer: number): LayerKv {
    return at(this.layers, layer);
  }

  /** A slot is page × page size + place in the page. */
  write(kernels: Kernels, layer: number, { keys, values }: Projections, slots: Int32Array): void {
    kernels.writePages(keys, slots, this.layer(layer).keys);
    if (values) kernels.writePages(values, slots, this.layer(layer).values);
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

  private viewLayer(layer: number, shape: KvShape): LayerKv {
    const plane = (offset: number, width: number): Pages => ({
      dtype: "f32",
      data: this.arena.subarray(at(this.shape.layerOffsets, layer) + offset),
      heads: lengthOf(this.heads),
      width,
      pageSize: pageTokens,
      pageStride: this.shape.page,
      headStride: this.shape.head,
      slotStride: width,
    });
    const { keyWidth, valueWidth, valuesInKeys } = shape;
    const keys = plane(0, keyWidth);
    const values = valuesInKeys ? { ...keys, width: valueWidth } : plane(pageTokens * keyWidth, valueWidth);
    return { shape, keys, values };
  }
}
