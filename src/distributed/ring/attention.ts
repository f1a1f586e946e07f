import { setImmediate as nextTurn } from "node:timers/promises";
import type { AttentionCall, AttentionSegment, Kernels, KvPages, PartialAttention } from "../../kernels/kernels.js";
import { asRows, type Rows, sliceRows } from "../../kernels/matrix.js";
import type { Workspace } from "../../kernels/workspace.js";
import { at, range, sumOf } from "../../support/collections.js";
import type { ProcessGroup } from "../collective/process-group.js";

/** Ring attention passes either the keys and values or the queries round the ring. */
export type RingVariant = "passKv" | "passQ";

/** The sizes and speeds of one rank of a ring. */
export interface RingRates {
  nodes: number;
  /** A token's KV bytes over its query bytes: 2·N_KV / N_H for grouped-query attention. */
  kvPerQuery: number;
  elementBytes: number;
  flopsPerSecond: number;
  bytesPerSecond: number;
}

/**
 * Algorithm 5 of Yang et al., "Context Parallelism for Scalable Million-Token Inference". Pass-KV wins when
 * attention hides its transfer, or when the exposed part costs less than the all-to-all that ends pass-Q.
 */
export function chooseRingVariant(newTokens: number, cachedTokens: number, rates: RingRates): RingVariant {
  const { nodes, kvPerQuery, elementBytes, flopsPerSecond, bytesPerSecond } = rates;
  // 4·T·BW / (N·C·e). The algorithm's first condition, hidden ≥ kvPerQuery, implies its second.
  const hidden = (4 * newTokens * bytesPerSecond) / (nodes * flopsPerSecond * elementBytes);
  return newTokens / (newTokens + cachedTokens) >= kvPerQuery - hidden ? "passKv" : "passQ";
}

/** What one rank needs for ring attention. `group` has the ranks that hold the same heads, one on each node. */
export interface RingContext {
  group: ProcessGroup;
  kernels: Kernels;
  workspace: Workspace;
}

/** The new tokens of a batch that one node computes. */
export interface NodeQueries {
  /** Their positions, sequence after sequence. */
  positions: Int32Array;
  /** How many of them each sequence has. */
  queryCounts: number[];
}

/** One layer of a batch on one rank. Its new keys and values are stored already. */
export interface RingLayer {
  queries: Rows;
  keys: KvPages;
  values: KvPages;
  valuesInKeys: boolean;
  scale: number;
  window?: number;
  /** For each sequence, this rank's pages. */
  pages: Int32Array[];
  /** The queries of each node. */
  shares: NodeQueries[];
  /** For each sequence, the positions of the keys that a node holds. */
  keyPositions(node: number): Int32Array[];
}

/** Pass-KV: queries stay, and each node's keys and values go round the ring. Results are merged by log-sum-exp. */
export async function passKv(ring: RingContext, layer: RingLayer): Promise<Rows> {
  const { group, kernels, workspace } = ring;
  const { queries, keys, values, valuesInKeys, scale, window } = layer;
  const { positions, queryCounts } = at(layer.shares, group.rank);
  const tokensOn = (node: number): number => sumOf(layer.keyPositions(node), ({ length }) => length);
  const floats = (node: number): number =>
    tokensOn(node) * keys.heads * (keys.width + (valuesInKeys ? 0 : values.width));

  /** A block is [keys, values][head][token][width], read as pages of one token. */
  const planesOf = (block: Float32Array, tokens: number): { keys: KvPages; values: KvPages } => {
    const plane = (offset: number, width: number): KvPages => ({
      dtype: "f32",
      data: block.subarray(offset),
      heads: keys.heads,
      width,
      pageSize: 1,
      pageStride: width,
      headStride: tokens * width,
      slotStride: width,
    });
    const first = plane(0, keys.width);
    const second = valuesInKeys
      ? { ...first, width: values.width }
      : plane(keys.heads * tokens * keys.width, values.width);
    return { keys: first, values: second };
  };

  const own = workspace.rows("ring block 1", 1, floats(group.rank)).data;
  const packed = planesOf(own, tokensOn(group.rank));
  const counts = layer.keyPositions(group.rank).map(({ length }) => length);
  pack(keys, layer.pages, counts, packed.keys);
  if (!valuesInKeys) pack(values, layer.pages, counts, packed.values);

  const total = partialOf(ring, layer, "ring total", queries.rows);
  const part = partialOf(ring, layer, "ring part", queries.rows);
  await rotateBlocks(
    ring,
    own,
    floats,
    (node, block) => {
      const keyPositions = layer.keyPositions(node);
      const segments = segmentsOf(queryCounts, keyPositions, numbered(keyPositions));
      const { out, logSumExp } = node === group.rank ? total : part;
      return { queries, positions, ...planesOf(block, tokensOn(node)), segments, scale, window, out, logSumExp };
    },
    (node) => {
      if (node !== group.rank) kernels.mergeAttention(part, total);
    },
  );
  return total.out;
}

/**
 * Pass-Q: KV stays, and each node's queries go round the ring. An all-to-all then returns the partial results to the
 * queries' own nodes, which merge them by log-sum-exp.
 */
export async function passQ(ring: RingContext, layer: RingLayer): Promise<Rows> {
  const { group, kernels, workspace } = ring;
  const { queries, keys, values, scale, window, shares } = layer;
  const own = workspace.rows("ring block 1", queries.rows, queries.cols);
  kernels.copy(queries, own);

  const made = shares.map(({ positions }, node) => partialOf(ring, layer, `ring made ${node}`, positions.length));
  await rotateBlocks(
    ring,
    own.data,
    (node) => at(shares, node).positions.length * queries.cols,
    (node, block) => {
      const { positions, queryCounts } = at(shares, node);
      const segments = segmentsOf(queryCounts, layer.keyPositions(group.rank), layer.pages);
      const visiting = asRows(block, positions.length, queries.cols);
      const { out, logSumExp } = at(made, node);
      return { queries: visiting, positions, keys, values, segments, scale, window, out, logSumExp };
    },
  );

  const returned = shares.map((_, node) => partialOf(ring, layer, `ring returned ${node}`, queries.rows));
  await group.allToAll(
    made.map(({ data }) => data),
    returned.map(({ data }) => data),
  );
  const total = at(returned, 0);
  for (const part of returned.slice(1)) kernels.mergeAttention(part, total);
  return total.out;
}

/** How many query-key pairs are computed before the event loop gets a turn to move bytes. */
const pairsPerTurn = 2 ** 17;
/** The kernel takes queries in panels of up to this many, and a part-filled panel wastes vector lanes. */
const rowsPerSlice = 96;

/** Outputs and then their log-sum-exps in one buffer, so that they travel as one message. */
function partialOf(
  { workspace }: RingContext,
  { queries, keys, values }: RingLayer,
  name: string,
  rows: number,
): PartialAttention & { data: Float32Array } {
  const heads = queries.cols / keys.width;
  const { data } = workspace.rows(name, rows, heads * (values.width + 1));
  const split = rows * heads * values.width;
  const out = asRows(data.subarray(0, split), rows, heads * values.width);
  return { data, out, logSumExp: asRows(data.subarray(split), rows, heads) };
}

function segmentsOf(queryCounts: number[], keyPositions: Int32Array[], pages: Int32Array[]): AttentionSegment[] {
  return keyPositions.map((positions, index) => ({
    queryCount: queryCounts[index] as number,
    keyCount: positions.length,
    keyPositions: positions,
    pages: pages[index] as Int32Array,
  }));
}

/** Sends `own` round the ring, and visits each node's block while the next is in transit. `floats` sizes a block. */
async function rotateBlocks(
  { group, kernels, workspace }: RingContext,
  own: Float32Array,
  floats: (node: number) => number,
  visit: (node: number, block: Float32Array) => AttentionCall & PartialAttention,
  visited: (node: number) => void = () => {},
): Promise<void> {
  const { rank, size } = group;
  const behind = (hops: number): number => (rank - hops + size) % size;
  let block = own;
  for (const hop of range(size)) {
    const last = hop === size - 1;
    const next = workspace.rows(`ring block ${hop % 2}`, 1, last ? 0 : floats(behind(hop + 1))).data;
    let travelling = !last;
    const transit = Promise.all([
      next.length > 0 && group.receive(behind(1), next),
      !last && block.length > 0 && group.send((rank + 1) % size, block),
    ]).finally(() => {
      travelling = false;
    });
    const attend = async (): Promise<void> => {
      for (const slice of slicesOf(visit(behind(hop), block))) {
        // Bytes move only when this thread's event loop turns.
        if (travelling) await nextTurn();
        kernels.attention(slice);
      }
      visited(behind(hop));
    };
    await Promise.all([transit, attend()]);
    block = next;
  }
}

/** Cuts an attention call into calls of about `pairsPerTurn` query-key pairs. */
function* slicesOf(call: AttentionCall & PartialAttention): Generator<AttentionCall> {
  let [start, end, pairs] = [0, 0, 0];
  let segments: AttentionSegment[] = [];
  const take = (): AttentionCall => {
    const rows = (matrix: Rows): Rows => sliceRows(matrix, start, end);
    const [queries, out, logSumExp] = [rows(call.queries), rows(call.out), rows(call.logSumExp)];
    const slice = { ...call, queries, out, logSumExp, positions: call.positions.subarray(start, end), segments };
    [start, pairs, segments] = [end, 0, []];
    return slice;
  };
  for (const segment of call.segments) {
    for (let done = 0; done < segment.queryCount; done += rowsPerSlice) {
      const queryCount = Math.min(rowsPerSlice, segment.queryCount - done);
      segments.push({ ...segment, queryCount });
      end += queryCount;
      pairs += queryCount * segment.keyCount;
      if (pairs >= pairsPerTurn) yield take();
    }
  }
  if (end > start) yield take();
}

/** Copies the sequences' paged keys or values into one contiguous block. */
function pack(source: KvPages, pages: Int32Array[], counts: number[], target: KvPages): void {
  const { heads, width, pageSize } = source;
  let token = 0;
  for (const [sequence, count] of counts.entries()) {
    for (let first = 0; first < count; first += pageSize) {
      const page = at(at(pages, sequence), first / pageSize);
      const tokens = Math.min(pageSize, count - first);
      for (let head = 0; head < heads; head++) {
        const start = page * source.pageStride + head * source.headStride;
        target.data.set(source.data.subarray(start, start + tokens * width), head * target.headStride + token * width);
      }
      token += tokens;
    }
  }
}

/** The page table of each sequence in a packed block, whose pages are single tokens. */
function numbered(keyPositions: Int32Array[]): Int32Array[] {
  let place = 0;
  return keyPositions.map((positions) => positions.map(() => place++));
}
