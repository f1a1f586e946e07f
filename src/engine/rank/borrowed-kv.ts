import type { Projections } from "../../model/forward/block.js";
import { storedWidth } from "../../model/kv-shape.js";
import { lengthOf, type Span } from "../../parallel/placement.js";
import { at, range } from "../../support/collections.js";
import type { Kernels, Pages } from "../../tensor/index.js";
import type { Chunk } from "../scheduler/batch.js";
import { pagesFor, pageTokens } from "../scheduler/sequence.js";
import type { KvCache, LayerKv } from "./kv-cache.js";
import type { Equipment } from "./replica.js";

/** What a layer has cached before each chunk, for some KV heads: a piece for each page and head, keys then values. */
export function cachedCells({ keys, shape }: LayerKv, chunks: Chunk[], heads: Span): Float32Array[] {
  const floats = pageTokens * storedWidth(shape);
  return chunks.flatMap(({ start, pages }) =>
    pages.slice(0, pagesFor(start)).flatMap((page) =>
      range(lengthOf(heads)).map((index) => {
        const first = page * keys.pageStride + (heads[0] + index) * keys.headStride;
        return keys.data.subarray(first, first + floats) as Float32Array;
      }),
    ),
  );
}

/** Room in the workspace for one layer of the KV that other ranks keep, for this rank's heads. */
export class BorrowedKv {
  /** By the rank that lends, with pages of this room. */
  readonly chunks: Chunk[][];
  private pages = 0;

  constructor(
    private readonly equipment: Equipment,
    private readonly cache: KvCache,
    private readonly heads: number,
    chunks: Chunk[][],
  ) {
    const seat = (chunk: Chunk): Chunk => ({
      ...chunk,
      pages: range(pagesFor(chunk.start + chunk.tokenIds.length)).map(() => this.pages++),
    });
    this.chunks = chunks.map((list) => list.map(seat));
  }

  /** Where the `cachedCells` of a rank land. */
  cellsFrom(rank: number, layer: number): Float32Array[] {
    return cachedCells(this.layer(layer), at(this.chunks, rank), [0, this.heads]);
  }

  layer(layer: number): LayerKv {
    const { shape, keys, values } = this.cache.layer(layer);
    const { heads } = this;
    const headStride = pageTokens * storedWidth(shape);
    const { data } = this.equipment.workspace.rows("borrowedKv", this.pages, heads * headStride);
    const here = (pages: Pages, offset: number): Pages => ({
      ...pages,
      data: data.subarray(offset),
      heads,
      headStride,
      pageStride: heads * headStride,
    });
    return { shape, keys: here(keys, 0), values: here(values, shape.valuesInKeys ? 0 : pageTokens * shape.keyWidth) };
  }

  write(kernels: Kernels, layer: number, { keys, values }: Projections, slots: Int32Array): void {
    kernels.writePages(keys, slots, this.layer(layer).keys);
    if (values) kernels.writePages(values, slots, this.layer(layer).values);
  }
}
