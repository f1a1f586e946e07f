import { setImmediate as nextTurn } from "node:timers/promises";
import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import { type Box, evenPart, lengthOf } from "../../distributed/reshard/placement.js";
import { sliceBox, type Tiling } from "../../distributed/tiles.js";
import { asRows, type Rows } from "../../kernels/index.js";
import { rowsBetween } from "../../kernels/workspace.js";
import { at, range } from "../../support/collections.js";
import type { ModelShard, PartialOutput } from "./model-shard.js";

/** An all-reduce over a node's ranks. Shared memory and messages both sum in rank order, so they give the same bits. */
export async function tensorParallelAllReduce(shard: ModelShard, group: ProcessGroup, values: Rows): Promise<void> {
  const widths = range(group.size).map(() => values.cols);
  const terms = await shmAllGather(shard, group, values, widths);
  if (!terms) return shard.recorder.eagerAsync(() => group.allReduce(values.data));
  shard.kernels.copy(at(terms, 0), values);
  for (const term of terms.slice(1)) shard.kernels.add(term, values);
}

/**
 * An all-to-all from shards of columns to shards of rows. Rank r of a node has `widths[r]` columns of every row.
 * Returns each rank's columns of this rank's share of the rows.
 */
export async function allToAllRows(
  shard: ModelShard,
  group: ProcessGroup,
  own: Rows,
  widths: number[],
): Promise<Rows[]> {
  const shares = range(group.size).map((rank) => evenPart(own.rows, group.size, rank));
  const mine = at(shares, group.rank);
  const gathered = await shmAllGather(shard, group, own, widths);
  if (gathered) return gathered.map((rows) => rowsBetween(rows, ...mine));
  const sent = shares.map((share) => rowsBetween(own, ...share).data);
  const parts = widths.map((width, rank) => shard.workspace.rows(`rows of rank ${rank}`, lengthOf(mine), width));
  const into = parts.map(({ data }) => data);
  await shard.recorder.eagerAsync(() => group.allToAll(sent, into));
  return parts;
}

/** An all-gather through shared memory. Returns undefined if the matrices do not fit there. */
async function shmAllGather(
  { shm, kernels, recorder, timeoutMs }: ModelShard,
  { rank }: ProcessGroup,
  own: Rows,
  widths: number[],
): Promise<Rows[] | undefined> {
  const buffers = shm?.nextBuffers(own.rows * Math.max(...widths));
  if (!shm || !buffers) return undefined;
  const gathered = buffers.map((buffer, device) => asRows(buffer, own.rows, at(widths, device)));
  kernels.copy(own, at(gathered, rank));
  await recorder.eagerAsync(() => shm.barrier(timeoutMs));
  return gathered;
}

/** Activations cut into one tile for each rank of a group. Together the tiles cover a box that starts at (0, 0). */
export interface GroupTiles {
  group: ProcessGroup;
  tiles: Tiling;
}

/**
 * A reduce-scatter: adds to `out` the sum, in rank order, of every rank's product for this rank's tile. With
 * `overlap`, each tile is on its way while the next is computed, and a rank computes its own last.
 */
export async function reduceScatterTiles(
  shard: ModelShard,
  { group, tiles }: GroupTiles,
  product: PartialOutput,
  overlap: boolean,
  out: Rows,
): Promise<void> {
  const { kernels } = shard;
  const { rank, size } = group;
  const produce = (name: string, tile: Box): Rows => {
    const part = bufferFor(shard, name, tile);
    part.data.fill(0);
    if (part.data.length > 0) product(tile, part);
    return part;
  };
  const transfers: Promise<unknown>[] = [];
  const start = (transfer: Promise<unknown>): void => {
    // A failure is reported below, when all are awaited.
    transfer.catch(() => {});
    transfers.push(transfer);
  };

  const terms = tiles.map((_, from) => bufferFor(shard, `term ${from}`, at(tiles, rank)));
  for (const [from, { data }] of terms.entries()) if (from !== rank) start(group.receive(from, data));
  const whole = overlap ? undefined : produce("product", boundsOf(tiles));
  for (let distance = 1; distance <= size; distance++) {
    const to = (rank + distance) % size;
    const tile = at(tiles, to);
    const part = whole ? packed(shard, `part ${to}`, sliceBox(whole, tile)) : produce(`part ${to}`, tile);
    if (to === rank) terms[rank] = part;
    else start(group.send(to, part.data));
    // Large messages move only when the event loop turns.
    if (overlap && to !== rank) await nextTurn();
  }
  await Promise.all(transfers);
  const sum = at(terms, 0);
  if (sum.data.length === 0) return;
  for (const term of terms.slice(1)) kernels.add(term, sum);
  kernels.add(sum, out);
}

/** An all-gather: each rank has its own tile of `whole` before, and all of them after. */
export async function allGatherTiles(shard: ModelShard, { group, tiles }: GroupTiles, whole: Rows): Promise<void> {
  const views = tiles.map((tile) => sliceBox(whole, tile));
  const parts = views.map((view, rank) => packed(shard, `part ${rank}`, view, rank === group.rank));
  await group.allGather(
    at(parts, group.rank).data,
    parts.map(({ data }) => data),
  );
  for (const [rank, view] of views.entries()) {
    if (rank !== group.rank && !isDense(view)) shard.kernels.copy(at(parts, rank), view);
  }
}

function isDense({ rows, cols, stride }: Rows): boolean {
  return cols === stride || rows * cols === 0;
}

/** Makes a view contiguous: it keeps its own memory if its rows have no gaps, and otherwise takes a buffer. */
function packed({ kernels, workspace }: ModelShard, name: string, view: Rows, filled = true): Rows {
  if (isDense(view)) return { ...view, data: view.data.subarray(0, view.rows * view.cols) };
  const buffer = workspace.rows(name, view.rows, view.cols);
  if (filled) kernels.copy(view, buffer);
  return buffer;
}

function bufferFor({ workspace }: ModelShard, name: string, { rows, cols }: Box): Rows {
  return workspace.rows(name, lengthOf(rows), lengthOf(cols));
}

function boundsOf(tiles: Tiling): Box {
  const end = (axis: keyof Box): number => Math.max(...tiles.map((tile) => tile[axis][1]));
  return { rows: [0, end("rows")], cols: [0, end("cols")] };
}
