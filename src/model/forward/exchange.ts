import type { Group } from "../../collective/types.js";
import { evenPart, lengthOf } from "../../parallel/placement.js";
import { at, range } from "../../support/collections.js";
import { asRows, type Rows } from "../../tensor/index.js";
import { rowsBetween } from "../../tensor/workspace.js";
import type { ModelShard } from "./block.js";

/** An all-reduce over all ranks of a node. The board and messages both sum in rank order, so their bits agree. */
export async function sumOver(shard: ModelShard, group: Group, values: Rows): Promise<void> {
  const widths = range(group.size).map(() => values.cols);
  const terms = await showOnBoard(shard, group, values, widths);
  if (!terms) return shard.tape.hostAsync(() => group.allReduce(values.data));
  shard.kernels.copy(at(terms, 0), values);
  for (const term of terms.slice(1)) shard.kernels.add(term, values);
}

/** Rank r of a node has `widths[r]` columns of every row. Returns what each has of this rank's share of the rows. */
export async function dealRows(shard: ModelShard, group: Group, own: Rows, widths: number[]): Promise<Rows[]> {
  const shares = range(group.size).map((rank) => evenPart(own.rows, group.size, rank));
  const mine = at(shares, group.rank);
  const shown = await showOnBoard(shard, group, own, widths);
  if (shown) return shown.map((rows) => rowsBetween(rows, ...mine));
  const sent = shares.map((share) => rowsBetween(own, ...share).data);
  const parts = widths.map((width, rank) => shard.workspace.rows(`rows of rank ${rank}`, lengthOf(mine), width));
  const into = parts.map(({ data }) => data);
  await shard.tape.hostAsync(() => group.allToAll(sent, into));
  return parts;
}

/** Every rank's matrix, if they fit on the board. */
async function showOnBoard(
  { board, kernels, tape, timeoutMs }: ModelShard,
  { rank }: Group,
  own: Rows,
  widths: number[],
): Promise<Rows[] | undefined> {
  const places = board?.places(own.rows * Math.max(...widths));
  if (!board || !places) return undefined;
  const shown = places.map((place, device) => asRows(place, own.rows, at(widths, device)));
  kernels.copy(own, at(shown, rank));
  await tape.hostAsync(() => board.meet(timeoutMs));
  return shown;
}
