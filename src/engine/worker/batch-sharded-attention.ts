import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import { lengthOf, type Span } from "../../distributed/reshard/placement.js";
import { type KvPages, type Rows, sliceColumns, sliceRows } from "../../kernels/index.js";
import { kvShapeOf, storedWidth } from "../../model/config.js";
import type { ForwardBatch, Qkv } from "../../model/layers/model-shard.js";
import { type HeadShard, repeatsKv } from "../../model/layouts.js";
import { at, range, sumOf } from "../../support/collections.js";
import { type KvCache, type LayerKv, slotOf, writeKv } from "../memory/kv-cache.js";
import type { Chunk } from "../scheduler/batch.js";
import { pagesFor, pageTokens } from "../scheduler/sequence.js";
import type { RankContext } from "./context.js";
import { pagedInputs } from "./paged-attention.js";

/** From this many tokens on, splitting a chunk by heads saves more than sending its KV to each rank costs. */
const minTokensByHeads = 32;

/** A node whose ranks split the weights by head, and the KV cache by sequence. */
interface BatchSharding {
  group: ProcessGroup;
  /** Each rank's heads in the weights. */
  heads: HeadShard[];
  kv: KvCache;
}

/** The short or the long chunks of a step, and their rows in it, each listed by the rank that has their KV. */
interface Section {
  chunks: Chunk[][];
  rows: Span[];
}

/**
 * The inputs for attention sharded over the batch: section 3.3 of Pope et al., "Efficiently Scaling Transformer
 * Inference". A short chunk's queries go to the rank that has its KV, and the results come back. A long chunk stays
 * split by heads, and each rank borrows a copy of its KV, one layer at a time.
 */
export function batchShardedInputs(context: RankContext, sharding: BatchSharding, chunks: Chunk[][]): ForwardBatch {
  const isLong = ({ tokenIds }: Chunk): boolean => tokenIds.length >= minTokensByHeads;
  let end = 0;
  const sectionOf = (long: boolean): Section => {
    const kept = chunks.map((list) => list.filter((chunk) => isLong(chunk) === long));
    const rows = kept.map((list): Span => {
      const start = end;
      end += sumOf(list, ({ tokenIds }) => tokenIds.length);
      return [start, end];
    });
    return { chunks: kept, rows };
  };
  const [short, long] = [sectionOf(false), sectionOf(true)];
  const ordered = [...short.chunks, ...long.chunks].flat();
  let row = -1;
  const lastRows = new Map<Chunk, number>();
  for (const chunk of ordered) {
    row += chunk.tokenIds.length;
    lastRows.set(chunk, row);
  }
  const attention = new BatchShardedAttention(context, sharding, short, long);
  return {
    ids: Int32Array.from(ordered.flatMap(({ tokenIds }) => tokenIds)),
    positions: Int32Array.from(ordered.flatMap(positionsOf)),
    outputs: Int32Array.from(chunks.flat().flatMap((chunk) => (chunk.draw ? (lastRows.get(chunk) ?? []) : []))),
    attend: (layer, qkv) => attention.attend(layer, qkv),
    everyRankAttends: true,
  };
}

const positionsOf = ({ start, tokenIds }: Chunk): number[] => tokenIds.map((_, index) => start + index);
const floatsOf = ({ data, rows, cols }: Rows): Float32Array => data.subarray(0, rows * cols);

class BatchShardedAttention {
  private readonly own: ForwardBatch;
  private readonly borrowed: BorrowedKv;
  private readonly byHeads: ForwardBatch;
  private readonly longSlots: Int32Array;

  constructor(
    private readonly context: RankContext,
    private readonly sharding: BatchSharding,
    private readonly short: Section,
    private readonly long: Section,
  ) {
    const { group, heads, kv } = sharding;
    this.own = pagedInputs(context, kv, at(short.chunks, group.rank));
    this.borrowed = new BorrowedKv(context, kv, lengthOf(at(heads, group.rank).kv), long.chunks);
    this.byHeads = pagedInputs(context, this.borrowed, this.borrowed.chunks.flat());
    const slotsOf = (chunk: Chunk): number[] => positionsOf(chunk).map((position) => slotOf(chunk.pages, position));
    this.longSlots = Int32Array.from(at(long.chunks, group.rank).flatMap(slotsOf));
  }

  async attend(layer: number, mine: Qkv): Promise<Rows> {
    const { kernels, workspace, model } = this.context;
    const { group, heads, kv } = this.sharding;
    const { valueWidth } = kvShapeOf(model.config, layer);
    const out = workspace.rows("mixedByHeads", mine.queries.rows, lengthOf(at(heads, group.rank).query) * valueWidth);
    const [short, long] = await this.allToAll(layer, mine);
    if (this.longSlots.length > 0) writeKv(kernels, kv.layer(layer), long, this.longSlots);

    const firstLong = at(this.long.rows, 0)[0];
    if (firstLong > 0) {
      const mixed = await this.own.attend(layer, short);
      const parts = heads.map(({ query }, rank) => {
        const part = workspace.rows(`mixed for ${rank}`, mixed.rows, lengthOf(query) * valueWidth);
        if (part.data.length > 0) kernels.copy(sliceColumns(mixed, query[0] * valueWidth, query[1] * valueWidth), part);
        return part.data;
      });
      await group.allToAll(
        parts,
        this.short.rows.map((rows) => floatsOf(sliceRows(out, ...rows))),
      );
    }
    if (firstLong < out.rows && out.cols > 0) {
      const rest = (rows: Rows): Rows => sliceRows(rows, firstLong, rows.rows);
      const { queries, keys, values, scale } = mine;
      const qkv = { queries: rest(queries), keys: rest(keys), values: values && rest(values), scale };
      kernels.copy(await this.byHeads.attend(layer, qkv), rest(out));
    }
    return out;
  }

  /** Gives this rank all heads of the short and the long chunks whose KV it has, and fills the borrowed KV. */
  private async allToAll(layer: number, mine: Qkv): Promise<[Qkv, Qkv]> {
    const { kernels, workspace, model } = this.context;
    const { config } = model;
    const { group, heads, kv } = this.sharding;
    const { keyWidth, valueWidth } = kvShapeOf(config, layer);
    const fresh = heads.map((held): Span => (repeatsKv(config, held) ? [0, 0] : held.kv));
    const partOf = (name: string, source: Rows, { rows }: Section, spans: Span[], width: number): Part => {
      const gives = lengthOf(at(spans, group.rank)) > 0;
      const count = lengthOf(at(rows, group.rank));
      return {
        whole: workspace.rows(name, count, sumOf(spans, lengthOf) * width),
        columns: spans.map(([start, end]): Span => [start * width, end * width]),
        sent: rows.map((span) => (gives ? floatsOf(sliceRows(source, ...span)) : new Float32Array(0))),
        received: spans.map((span, rank) => workspace.rows(`${name} from ${rank}`, count, lengthOf(span) * width)),
      };
    };
    const queries = partOf(
      "short queries",
      mine.queries,
      this.short,
      heads.map(({ query }) => query),
      keyWidth,
    );
    const kvOf = (name: string, section: Section): { keys: Part; values?: Part } => ({
      keys: partOf(`${name} keys`, mine.keys, section, fresh, keyWidth),
      values: mine.values && partOf(`${name} values`, mine.values, section, fresh, valueWidth),
    });
    const [short, long] = [kvOf("short", this.short), kvOf("long", this.long)];
    const parts = [queries, short.keys, short.values, long.keys, long.values].flatMap((part) => part ?? []);

    const transfers = range(group.size).flatMap((peer) => {
      const lent = cachedKvViews(kv.layer(layer), at(this.long.chunks, group.rank), at(heads, peer).kv);
      const outgoing = [...parts.map(({ sent }) => at(sent, peer)), ...lent];
      const incoming = [
        ...parts.map(({ received }) => at(received, peer).data),
        ...this.borrowed.viewsFor(peer, layer),
      ];
      return sendAndReceive(group, peer, outgoing, incoming);
    });
    await Promise.all(transfers);
    for (const { whole, columns, received } of parts) {
      for (const [rank, piece] of received.entries()) {
        if (piece.data.length > 0) kernels.copy(piece, sliceColumns(whole, ...at(columns, rank)));
      }
    }
    const joined = ({ keys, values }: typeof short): Qkv => ({
      queries: queries.whole,
      keys: keys.whole,
      values: values?.whole,
      scale: mine.scale,
    });
    return [joined(short), joined(long)];
  }
}

/** A matrix that goes from all tokens of some heads to all heads of some tokens. Its lists are indexed by rank. */
interface Part {
  whole: Rows;
  columns: Span[];
  sent: Float32Array[];
  received: Rows[];
}

/** Both ends know the sizes, so an empty message is not sent. */
function sendAndReceive(
  group: ProcessGroup,
  peer: number,
  outgoing: Float32Array[],
  incoming: Float32Array[],
): Promise<unknown>[] {
  const [sent, received] = [outgoing.filter(({ length }) => length > 0), incoming.filter(({ length }) => length > 0)];
  if (peer === group.rank) {
    for (const [index, piece] of sent.entries()) at(received, index).set(piece);
    return [];
  }
  return [
    ...(received.length > 0 ? [group.receive(peer, received)] : []),
    ...(sent.length > 0 ? [group.send(peer, sent)] : []),
  ];
}

/** What a layer has cached before each chunk, for some KV heads: a piece for each page and head, keys then values. */
function cachedKvViews({ keys, shape }: LayerKv, chunks: Chunk[], heads: Span): Float32Array[] {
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

/** A copy in the workspace of one layer of the KV that other ranks keep, for this rank's heads. */
class BorrowedKv {
  /** The chunks of each lending rank, with page numbers that refer to this copy. */
  readonly chunks: Chunk[][];
  private pages = 0;

  constructor(
    private readonly context: RankContext,
    private readonly cache: KvCache,
    private readonly heads: number,
    chunks: Chunk[][],
  ) {
    const withLocalPages = (chunk: Chunk): Chunk => ({
      ...chunk,
      pages: range(pagesFor(chunk.start + chunk.tokenIds.length)).map(() => this.pages++),
    });
    this.chunks = chunks.map((list) => list.map(withLocalPages));
  }

  /** Where the `cachedKvViews` of a lending rank are received. */
  viewsFor(rank: number, layer: number): Float32Array[] {
    return cachedKvViews(this.layer(layer), at(this.chunks, rank), [0, this.heads]);
  }

  layer(layer: number): LayerKv {
    const { shape, keys, values } = this.cache.layer(layer);
    const { heads } = this;
    const headStride = pageTokens * storedWidth(shape);
    const { data } = this.context.workspace.rows("borrowedKv", this.pages, heads * headStride);
    const here = (pages: KvPages, offset: number): KvPages => ({
      ...pages,
      data: data.subarray(offset),
      heads,
      headStride,
      pageStride: heads * headStride,
    });
    return { shape, keys: here(keys, 0), values: here(values, shape.valuesInKeys ? 0 : pageTokens * shape.keyWidth) };
  }
}
