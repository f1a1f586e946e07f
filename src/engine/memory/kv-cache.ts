import { lengthOf, type Span } from "../../distributed/reshard/placement.js";
import { asRows, type Kernels, type KvPages, type Matrix } from "../../kernels/index.js";
import { type KvShape, kvShapeOf, type ModelConfig, storedWidth } from "../../model/config.js";
import type { Qkv } from "../../model/layers/model-shard.js";
import { attentionTpSizeOf, kvHeadsOf, type ParallelConfig } from "../../model/layouts.js";
import { at, range } from "../../support/collections.js";
import type { PageCopy } from "../scheduler/batch.js";
import { pageTokens } from "../scheduler/sequence.js";

/** Sizes and offsets within a KV page, in floats. */
interface PageShape {
  layerOffsets: number[];
  head: number;
  page: number;
}

/**
 * A page is laid out as [KV head][layer][keys, values][token][head width], so all that one head has in a page moves as
 * one block. The ranks of an attention group use the same page numbers.
 */
export function pageShape(config: ModelConfig, parallel: ParallelConfig): PageShape {
  let head = 0;
  const layerOffsets = range(config.layers).map((layer) => {
    const offset = head;
    head += pageTokens * storedWidth(kvShapeOf(config, layer));
    return offset;
  });
  const heads = Math.max(
    ...range(attentionTpSizeOf(parallel)).map((rank) => lengthOf(kvHeadsOf(config, parallel, rank))),
  );
  return { layerOffsets, head, page: heads * head };
}

/** The slot of a sequence's token is its page's number × `pageTokens` + its place in that page. */
export function slotOf(pages: number[], index: number): number {
  return at(pages, Math.floor(index / pageTokens)) * pageTokens + (index % pageTokens);
}

export function writeKv(kernels: Kernels, cache: LayerKv, { keys, values }: Qkv, slots: Int32Array): void {
  kernels.writePages(keys, slots, cache.keys);
  if (values) kernels.writePages(values, slots, cache.values);
}

export interface LayerKv {
  shape: KvShape;
  keys: KvPages;
  values: KvPages;
}

/** The keys, or the values, of consecutive layers of equal width. For one head of a page they form a strided matrix. */
interface Strip {
  offset: number;
  layers: number;
  stride: number;
  width: number;
}

/** A view of the whole arena as KV pages of one layout. The scheduler hands out only those that hold no weights. */
export class KvCache {
  private readonly shape: PageShape;
  private readonly heads: Span;
  private readonly layers: LayerKv[];
  private readonly strips: Strip[];

  constructor(
    private readonly arena: Float32Array,
    config: ModelConfig,
    parallel: ParallelConfig,
    rank: number,
  ) {
    this.shape = pageShape(config, parallel);
    this.heads = kvHeadsOf(config, parallel, rank);
    this.layers = range(config.layers).map((layer) => this.viewLayer(layer, kvShapeOf(config, layer)));
    this.strips = stripsOf(this.layers, this.shape.layerOffsets);
  }

  layer(layer: number): LayerKv {
    return at(this.layers, layer);
  }

  copy(copies: PageCopy[]): void {
    const { page } = this.shape;
    for (const [from, to] of copies) this.arena.copyWithin(to * page, from * page, (from + 1) * page);
  }

  /** Views of the keys and values that `heads` have, in all layers, for `tokens` tokens from one slot of a page on. */
  views(page: number, slot: number, tokens: number, heads: Span): Matrix[] {
    const { arena, shape } = this;
    const first = page * shape.page + (heads[0] - this.heads[0]) * shape.head;
    const floats = lengthOf(heads) * shape.head;
    if (tokens === pageTokens) return [asRows(arena.subarray(first, first + floats), 1, floats)];
    return range(lengthOf(heads)).flatMap((head) =>
      this.strips.map(({ offset, layers, stride, width }): Matrix => {
        const data = arena.subarray(first + head * shape.head + offset + slot * width);
        return { dtype: "f32", data, rows: layers, cols: tokens * width, stride };
      }),
    );
  }

  private viewLayer(layer: number, shape: KvShape): LayerKv {
    const plane = (offset: number, width: number): KvPages => ({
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

function stripsOf(layers: LayerKv[], layerOffsets: number[]): Strip[] {
  const widthsOf = (layer: number): string => `${layers[layer]?.keys.width} ${layers[layer]?.values.width}`;
  const firsts = range(layers.length).filter((layer) => widthsOf(layer) !== widthsOf(layer - 1));
  return firsts.flatMap((first, index) => {
    const { shape } = at(layers, first);
    const count = (firsts[index + 1] ?? layers.length) - first;
    const stride = pageTokens * storedWidth(shape);
    const keys = { offset: at(layerOffsets, first), layers: count, stride, width: shape.keyWidth };
    const values = { ...keys, offset: keys.offset + pageTokens * shape.keyWidth, width: shape.valueWidth };
    return shape.valuesInKeys ? [keys] : [keys, values];
  });
}
