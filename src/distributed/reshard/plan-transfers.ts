import { at, groupBy } from "../../support/collections.js";
import { type Box, contains, type Placement, type Shard, type Span } from "./placement.js";

/** Rank r is device r % devices of node ⌊r / devices⌋. */
export interface Topology {
  devices: number;
}

/** One box of a tensor that goes from one rank to another. */
export interface Transfer {
  tensor: string;
  box: Box;
  /** The same as `to` when the rank has the box already. */
  from: number;
  to: number;
  /** `from` passes on what it has just received, so it reads its new shard and not its old one. */
  relayed: boolean;
}

/** The ranks of one node that want a box, and the nearest ranks that have it. */
interface NodeFetch {
  box: Box;
  receivers: number[];
  holders: number[];
  isLocal: boolean;
}

const nobody: readonly Shard[] = [];

/**
 * What each rank must fetch to go from one placement to another, nearest holder first: itself, then its node,
 * then another node. A byte enters a node at most once.
 */
export function planTransfers(from: Placement, to: Placement, topology: Topology): Transfer[] {
  const transfers: Transfer[] = [];
  const known = new Map<readonly Shard[], Map<readonly Shard[], NodeFetch[]>>();
  let turn = 0;
  for (const [tensor, wanted] of to) {
    const held = from.get(tensor) ?? nobody;
    const byWanted = known.get(held) ?? new Map<readonly Shard[], NodeFetch[]>();
    const fetches = byWanted.get(wanted) ?? nodeFetchesOf(tensor, held, wanted, topology);
    known.set(held, byWanted.set(wanted, fetches));
    for (const fetch of fetches) addTransfers(transfers, tensor, fetch, turn);
    turn++;
  }
  return transfers;
}

/** Equally near ranks take turns, from tensor to tensor, so that no one link carries everything. */
function addTransfers(transfers: Transfer[], tensor: string, fetch: NodeFetch, turn: number): void {
  const { box, receivers, holders, isLocal } = fetch;
  const [holder, entry] = [at(holders, turn % holders.length), at(receivers, turn % receivers.length)];
  for (const to of receivers) {
    const relayed = !isLocal && to !== entry;
    const from = relayed ? entry : holders.includes(to) ? to : holder;
    transfers.push({ tensor, box, from, to, relayed });
  }
}

function nodeFetchesOf(
  tensor: string,
  held: readonly Shard[],
  wanted: readonly Shard[],
  { devices }: Topology,
): NodeFetch[] {
  const nodeOf = (rank: number): number => Math.floor(rank / devices);
  const fetches: NodeFetch[] = [];
  for (const box of cellsOf([...held, ...wanted])) {
    const all = ranksWith(held, box);
    for (const [node, receivers] of groupBy(ranksWith(wanted, box), nodeOf)) {
      if (all.length === 0) {
        throw new Error(`no rank holds rows ${box.rows.join(" to ")}, columns ${box.cols.join(" to ")} of ${tensor}`);
      }
      const near = all.filter((rank) => nodeOf(rank) === node);
      fetches.push({ box, receivers, holders: near.length > 0 ? near : all, isLocal: near.length > 0 });
    }
  }
  return fetches;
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
