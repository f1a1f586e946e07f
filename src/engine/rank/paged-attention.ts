import type { Projections, Tokens } from "../../model/forward/block.js";
import { at, sumOf } from "../../support/collections.js";
import type { Rows, Segment } from "../../tensor/index.js";
import type { Chunk } from "../scheduler/batch.js";
import { pageTokens } from "../scheduler/sequence.js";
import type { KvCache } from "./kv-cache.js";
import type { Equipment } from "./replica.js";

/** The tokens of a step whose sequences have all their KV, for this rank's heads, on this rank. */
export function pagedTokens(
  { kernels, workspace }: Equipment,
  kv: Pick<KvCache, "layer" | "write">,
  chunks: Chunk[],
): Tokens {
  const count = sumOf(chunks, ({ tokenIds }) => tokenIds.length);
  const [ids, positions, slots] = [new Int32Array(count), new Int32Array(count), new Int32Array(count)];
  const pageTable = new Int32Array(sumOf(chunks, ({ pages }) => pages.length));
  const segments: Segment[] = [];
  const outputs: number[] = [];
  let row = 0;
  let entry = 0;
  for (const { start, tokenIds, pages, draw } of chunks) {
    const end = start + tokenIds.length;
    ids.set(tokenIds, row);
    for (let position = start; position < end; position++, row++) {
      positions[row] = position;
      slots[row] = at(pages, Math.floor(position / pageTokens)) * pageTokens + (position % pageTokens);
    }
    if (draw) outputs.push(row - 1);
    pageTable.set(pages, entry);
    segments.push({
      queryCount: tokenIds.length,
      keyCount: end,
      pages: pageTable.subarray(entry, entry + pages.length),
    });
    entry += pages.length;
  }

  const attend = (layer: number, projections: Projections): Rows => {
    const { queries, scale } = projections;
    const { keys, values, shape } = kv.layer(layer);
    const out = workspace.rows("mixed", count, (queries.cols / keys.width) * values.width);
    if (out.data.length === 0) return out;
    kv.write(kernels, layer, projections, slots);
    kernels.attention({ queries, positions, keys, values, segments, scale, window: shape.window, out });
    return out;
  };
  return { ids, positions, outputs: new Int32Array(outputs), attend };
}
