import type { AttentionCall, AttentionSegment, Rows } from "../../kernels/index.js";
import type { ForwardBatch } from "../../model/layers/model-shard.js";
import { selectRows } from "../../model/layers/ops.js";
import { at, sumOf } from "../../support/collections.js";
import { type KvCache, slotOf, writeKv } from "../memory/kv-cache.js";
import type { Chunk } from "../scheduler/batch.js";
import { pageTokens } from "../scheduler/sequence.js";
import type { RankContext } from "./context.js";

export interface PagedInputs extends ForwardBatch {
  /** Writes other chunks of one token each into the same arrays, so that a graph can be replayed on them. */
  refill(chunks: Chunk[]): void;
}

/**
 * The inputs of a step in which this rank has all the KV of its heads. With `maxPages`, each page table is padded to
 * that length, so that `refill` can put any sequence of up to that many pages in it.
 */
export function pagedInputs(
  context: Pick<RankContext, "kernels" | "workspace">,
  kv: Pick<KvCache, "layer">,
  chunks: Chunk[],
  maxPages?: number,
): PagedInputs {
  const { kernels, workspace } = context;
  const count = sumOf(chunks, ({ tokenIds }) => tokenIds.length);
  const [ids, positions, slots] = [new Int32Array(count), new Int32Array(count), new Int32Array(count)];
  const pageTable = new Int32Array(sumOf(chunks, ({ pages }) => maxPages ?? pages.length));
  const outputs: number[] = [];
  let [rows, entries] = [0, 0];
  const segments = chunks.map(({ start, tokenIds: { length }, pages, draw }): AttentionSegment => {
    const table = pageTable.subarray(entries, entries + (maxPages ?? pages.length));
    [rows, entries] = [rows + length, entries + table.length];
    if (draw) outputs.push(rows - 1);
    return { queryCount: length, keyCount: maxPages ? maxPages * pageTokens : start + length, pages: table };
  });

  const refill = (next: Chunk[]): void => {
    let row = 0;
    for (const [index, { start, tokenIds, pages }] of next.entries()) {
      ids.set(tokenIds, row);
      for (let position = start; position < start + tokenIds.length; position++, row++) {
        positions[row] = position;
        slots[row] = slotOf(pages, position);
      }
      at(segments, index).pages.set(pages);
    }
  };
  refill(chunks);

  const attendFor =
    (asked: Pick<AttentionCall, "positions" | "segments">, pick: (queries: Rows) => Rows): ForwardBatch["attend"] =>
    (layer, qkv) => {
      const cache = kv.layer(layer);
      const { keys, values, shape } = cache;
      const out = workspace.rows("mixed", asked.positions.length, (qkv.queries.cols / keys.width) * values.width);
      if (out.cols === 0 || count === 0) return out;
      writeKv(kernels, cache, qkv, slots);
      const [queries, { scale }] = [pick(qkv.queries), qkv];
      if (out.rows > 0) kernels.attention({ ...asked, queries, keys, values, scale, window: shape.window, out });
      return out;
    };
  const attend = attendFor({ positions, segments }, (queries) => queries);
  const inputs = { ids, positions, outputs: new Int32Array(outputs), attend, refill };
  if (outputs.length === count) return inputs;
  const lastTokens = {
    positions: inputs.outputs.map((row) => at(positions, row)),
    segments: segments.filter((_, index) => at(chunks, index).draw).map((segment) => ({ ...segment, queryCount: 1 })),
  };
  return {
    ...inputs,
    attendOutputs: attendFor(lastTokens, (all) => selectRows(context, "outputQueries", all, inputs.outputs)),
  };
}
