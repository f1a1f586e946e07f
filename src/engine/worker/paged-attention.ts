import type { AttentionCall, AttentionSegment, Rows } from "../../kernels/index.js";
import type { ForwardBatch } from "../../model/layers/model-shard.js";
import { selectRows } from "../../model/layers/ops.js";
import { at, sumOf } from "../../support/collections.js";
import type { KvCache } from "../memory/kv-cache.js";
import type { Chunk } from "../scheduler/batch.js";
import { pageTokens } from "../scheduler/sequence.js";
import type { RankContext } from "./model-runner.js";

export interface PagedTokens extends ForwardBatch {
  /** Takes other chunks of one token each, in the same memory. */
  refill(chunks: Chunk[]): void;
}

/**
 * The tokens of a step whose sequences have all their KV, for this rank's heads, on this rank. With `roomPages`,
 * any sequences of up to that many pages can take their place.
 */
export function pagedTokens(
  tools: Pick<RankContext, "kernels" | "workspace">,
  kv: Pick<KvCache, "layer" | "write">,
  chunks: Chunk[],
  roomPages?: number,
): PagedTokens {
  const { kernels, workspace } = tools;
  const count = sumOf(chunks, ({ tokenIds }) => tokenIds.length);
  const [ids, positions, slots] = [new Int32Array(count), new Int32Array(count), new Int32Array(count)];
  const pageTable = new Int32Array(sumOf(chunks, ({ pages }) => roomPages ?? pages.length));
  const outputs: number[] = [];
  let [rows, entries] = [0, 0];
  const segments = chunks.map(({ start, tokenIds: { length }, pages, draw }): AttentionSegment => {
    const table = pageTable.subarray(entries, entries + (roomPages ?? pages.length));
    [rows, entries] = [rows + length, entries + table.length];
    if (draw) outputs.push(rows - 1);
    return { queryCount: length, keyCount: roomPages ? roomPages * pageTokens : start + length, pages: table };
  });

  const refill = (next: Chunk[]): void => {
    let row = 0;
    for (const [index, { start, tokenIds, pages }] of next.entries()) {
      ids.set(tokenIds, row);
      for (let position = start; position < start + tokenIds.length; position++, row++) {
        positions[row] = position;
        slots[row] = at(pages, Math.floor(position / pageTokens)) * pageTokens + (position % pageTokens);
      }
      at(segments, index).pages.set(pages);
    }
  };
  refill(chunks);

  const attendFor =
    (asked: Pick<AttentionCall, "positions" | "segments">, pick: (queries: Rows) => Rows): ForwardBatch["attend"] =>
    (layer, projections) => {
      const { keys, values, shape } = kv.layer(layer);
      const out = workspace.rows(
        "mixed",
        asked.positions.length,
        (projections.queries.cols / keys.width) * values.width,
      );
      if (out.cols === 0 || count === 0) return out;
      kv.write(kernels, layer, projections, slots);
      const [queries, { scale }] = [pick(projections.queries), projections];
      if (out.rows > 0) kernels.attention({ ...asked, queries, keys, values, scale, window: shape.window, out });
      return out;
    };
  const attend = attendFor({ positions, segments }, (queries) => queries);
  const tokens = { ids, positions, outputs: new Int32Array(outputs), attend, refill };
  if (outputs.length === count) return tokens;
  const lastTokens = {
    positions: tokens.outputs.map((row) => at(positions, row)),
    segments: segments.filter((_, index) => at(chunks, index).draw).map((segment) => ({ ...segment, queryCount: 1 })),
  };
  return {
    ...tokens,
    attendOutputs: attendFor(lastTokens, (all) => selectRows(tools, "outputQueries", all, tokens.outputs)),
  };
}
