import { at, groupBy } from "../support/collections.js";
import { type Box, contains, type Placement, type Shard, type Span } from "./placement.js";

/** Rank r is device r % devices of node ⌊r / devices⌋. */
export interface Topology {
  devices: number;
}

export interface Transfer {
  tensor: string;
  box: Box;
  /** The same as `to` when the rank has the slice already. */
  from: number;
  to: number;
  /** `from` passes on what it has just received, so it reads its new shard and not its old one. */
  relayed: boolean;
}

type Route = Pick<Transfer, "from" | "to" | "relayed">;

/**
 * What each rank must fetch to go from one placement to another, nearest holder first: itself, then its node,
 * then another node. A byte enters a node at most once.
 */
export function planTransfers(from: Placement, to: Placement, topology: Topology): Transfer[] {
  const transfers: Transfer[] = [];
  let turn = 0;
  for (const [tensor, wanted] of to) {
    const held = from.get(tensor) ?? [];
    for (const box of cellsOf([...held, ...wanted])) {
      const takers = ranksWith(wanted, box);
      const holders = ranksWith(held, box);
      if (takers.length > 0 && holders.length === 0) {
        throw new Error(`no rank holds rows ${box.rows.join(" to ")}, columns ${box.cols.join(" to ")} of ${tensor}`);
      }
      for (const route of routes(holders, takers, topology, turn)) transfers.push({ tensor, box, ...route });
    }
    turn++;
  }
  return transfers;
}

/** Equally near ranks take turns, from tensor to tensor, so that no one link carries everything. */
function routes(holders: number[], takers: number[], { devices }: Topology, turn: number): Route[] {
  const nodeOf = (rank: number): number => Math.floor(rank / devices);
  const pick = (ranks: number[]): number => at(ranks, turn % ranks.length);
  return [...groupBy(takers, nodeOf)].flatMap(([node, ranks]): Route[] => {
    const near = holders.filter((rank) => nodeOf(rank) === node);
    if (near.length > 0) return ranks.map((to) => ({ from: near.includes(to) ? to : pick(near), to, relayed: false }));
    const entry = pick(ranks);
    return ranks.map((to) => ({ from: to === entry ? pick(holders) : entry, to, relayed: to !== entry }));
  });
}

function ranksWith(shards: readonly Shard[], cell: Box): number[] {
  return shards.filter(({ box }) => contains(box, cell)).map(({ rank }) => rank);
}

/** The grid that the edges of all shards make. Each cell is wholly inside or wholly outside each shard. */
function cellsOf(shards: Shard[]): Box[] {
  const cut = (axis: keyof Box): Span[] => {
    const edges = [...new Set(shards.flatMap(({ box }) => box[axis]))].sort((a, b) => a - b);
    return edges.slice(1).map((end, index) => [at(edges, index), end]);
  };
  const columns = cut("cols");
  return cut("rows").flatMap((rows) => columns.map((cols) => ({ rows, cols })));
}
