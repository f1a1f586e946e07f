import { groupBy } from "../support/collections.js";
import { type Matrix, shiftMatrix } from "../tensor/index.js";
import type { Message } from "./courier.js";
import type { Box } from "./placement.js";
import type { Transfer } from "./plan-transfers.js";

/** Where one rank keeps its shards. */
export interface ShardStore {
  /** The memory of a box, which is given in the whole tensor's coordinates. */
  views(tensor: string, box: Box): Matrix[];
}

export type Sides<T> = Record<"source" | "target", T>;

export interface Leg {
  peer: number;
  messages: Message[];
}

/** One rank's part of some transfers, as the memory that it reads and writes. */
export interface Manifest {
  sends: Leg[];
  receives: Leg[];
  /** What it has received and passes on within its node, and what others pass on to it. */
  relaySends: Leg[];
  relayReceives: Leg[];
  /** What stays on the rank. */
  kept: Sides<Matrix[]>;
}

export function manifestOf(
  rank: number,
  transfers: Transfer[],
  { source, target }: Sides<ShardStore>,
  pack: (views: Matrix[]) => Message[],
): Manifest {
  const viewsIn = (store: ShardStore, list: Transfer[]): Matrix[] =>
    list.flatMap(({ tensor, box }) => store.views(tensor, box));
  const legs = (store: ShardStore, list: Transfer[]): Leg[] => {
    const byPeer = groupBy(list, ({ from, to }) => (from === rank ? to : from));
    return [...byPeer].map(([peer, theirs]) => ({ peer, messages: pack(viewsIn(store, theirs)) }));
  };
  const direct = (list: Transfer[]): Transfer[] => list.filter(({ relayed }) => !relayed);
  const relayed = (list: Transfer[]): Transfer[] => list.filter(({ relayed }) => relayed);
  const outgoing = transfers.filter(({ from, to }) => from === rank && to !== rank);
  const incoming = transfers.filter(({ from, to }) => from !== rank && to === rank);
  const kept = transfers.filter(({ from, to }) => from === rank && to === rank);
  return {
    sends: legs(source, direct(outgoing)),
    receives: legs(target, direct(incoming)),
    relaySends: legs(target, relayed(outgoing)),
    relayReceives: legs(target, relayed(incoming)),
    kept: { source: viewsIn(source, kept), target: viewsIn(target, kept) },
  };
}

/** The same for tensors that lie some bytes further on in each store. */
export function shiftManifest(manifest: Manifest, { source, target }: Sides<number>): Manifest {
  const views = (list: Matrix[], bytes: number): Matrix[] => list.map((view) => shiftMatrix(view, bytes));
  const legs = (list: Leg[], bytes: number): Leg[] =>
    list.map(({ peer, messages }) => ({ peer, messages: messages.map((message) => views(message, bytes)) }));
  return {
    sends: legs(manifest.sends, source),
    receives: legs(manifest.receives, target),
    relaySends: legs(manifest.relaySends, target),
    relayReceives: legs(manifest.relayReceives, target),
    kept: { source: views(manifest.kept.source, source), target: views(manifest.kept.target, target) },
  };
}
