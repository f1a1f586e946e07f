import { setImmediate as nextTurn } from "node:timers/promises";
import type { Group } from "../../collective/types.js";
import { range } from "../../support/collections.js";
import {
  type Attention,
  asRows,
  type Kernels,
  type Pages,
  type PartialAttention,
  type Rows,
  type Segment,
  sliceRows,
} from "../../tensor/index.js";
import type { Workspace } from "../../tensor/workspace.js";

/** The ranks that hold the same heads, one on each node. */
export interface Ring {
  group: Group;
  kernels: Kernels;
  workspace: Workspace;
}

/** The sequences of a fused batch, as one node has them. */
export interface Share {
  /** Of the node's new tokens, sequence after sequence. */
  positions: Int32Array;
  /** How many of those each sequence has. */
  queryCounts: number[];
}

/** One layer of a batch on one rank. Its new keys and values are stored already. */
export interface RingLayer {
  queries: Rows;
  keys: Pages;
  values: Pages;
  valuesInKeys: boolean;
  scale: number;
  window?: number;
  /** For each sequence, this rank's pages. */
  pages: Int32Array[];
  /** By node. */
  shares: Share[];
  /** For each sequence, the positions of the keys that a node holds. */
  keyPositions(node: number): Int32Array[];
}

/** Queries times keys between two looks at the network. */
const pairsPerTurn = 2 ** 17;
/** The kernel takes queries in panels of up to this many, and a part-filled panel wastes lanes. */
const rowsPerSlice = 96;

/** Outputs and then their log-sum-exps in one buffer, so that they travel as one message. */
export function partialOf(
  { workspace }: Ring,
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

export function segmentsOf(queryCounts: number[], keyPositions: Int32Array[], pages: Int32Array[]): Segment[] {
  return keyPositions.map((positions, index) => ({
    queryCount: queryCounts[index] as number,
    keyCount: positions.length,
    keyPositions: positions,
    pages: pages[index] as Int32Array,
  }));
}

/** Sends `own` round the ring, and visits each node's block while the next is in transit. `floats` sizes a block. */
export async function circulate(
  { group, kernels, workspace }: Ring,
  own: Float32Array,
  floats: (node: number) => number,
  visit: (node: number, block: Float32Array) => Attention & PartialAttention,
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

function* slicesOf(call: Attention & PartialAttention): Generator<Attention> {
  let [start, end, pairs] = [0, 0, 0];
  let segments: Segment[] = [];
  const take = (): Attention => {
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
