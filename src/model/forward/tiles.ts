import { setImmediate as nextTurn } from "node:timers/promises";
import type { Group } from "../../collective/types.js";
import { type Box, lengthOf } from "../../parallel/placement.js";
import { at } from "../../support/collections.js";
import { type Matrix, type Rows, sliceColumns, sliceRows } from "../../tensor/index.js";
import type { ModelShard, Product } from "./block.js";

/** Activations cut into one tile for each rank of a group. Together the tiles cover a box that starts at (0, 0). */
export interface Tiling {
  group: Group;
  tiles: Box[];
}

export function tileOf<T extends Matrix>(whole: T, { rows, cols }: Box): T {
  return sliceColumns(sliceRows(whole, ...rows), ...cols) as T;
}

/**
 * A reduce-scatter: adds to `out` the sum, in rank order, of every rank's product for this rank's tile. With
 * `overlap`, each tile is on its way while the next is computed, and a rank computes its own last.
 */
export async function sumTiles(
  shard: ModelShard,
  { group, tiles }: Tiling,
  product: Product,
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
    const part = whole ? packed(shard, `part ${to}`, tileOf(whole, tile)) : produce(`part ${to}`, tile);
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
export async function shareTiles(shard: ModelShard, { group, tiles }: Tiling, whole: Rows): Promise<void> {
  const views = tiles.map((tile) => tileOf(whole, tile));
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

/** A view with no gaps between its rows: its own memory if it has none, and otherwise a buffer. */
function packed({ kernels, workspace }: ModelShard, name: string, view: Rows, filled = true): Rows {
  if (isDense(view)) return { ...view, data: view.data.subarray(0, view.rows * view.cols) };
  const buffer = workspace.rows(name, view.rows, view.cols);
  if (filled) kernels.copy(view, buffer);
  return buffer;
}

function bufferFor({ workspace }: ModelShard, name: string, { rows, cols }: Box): Rows {
  return workspace.rows(name, lengthOf(rows), lengthOf(cols));
}

function boundsOf(tiles: Box[]): Box {
  const end = (axis: keyof Box): number => Math.max(...tiles.map((tile) => tile[axis][1]));
  return { rows: [0, end("rows")], cols: [0, end("cols")] };
}
