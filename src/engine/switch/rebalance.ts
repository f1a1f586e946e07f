import { at, minBy, sumOf } from "../../support/collections.js";
import type { Run } from "./runs.js";

/** A sequence, as far as the other nodes need to know it. Without runs it has no KV. */
export interface Offer {
  priority: number;
  runs: Run[];
}

/** What one node brings to a commit. Every node sees all of these, and so reaches the same assignment. */
export interface Manifest {
  offers: Offer[];
  /** For each of its new attention groups, the pages that can take KV. Empty for a node that leaves. */
  room: number[];
  /** Sequences that one of those groups may run. */
  groupSequences: number;
}

/** Without a group, the sequence waits on that node and its KV is computed again. */
export interface Destination {
  node: number;
  group?: number;
}

interface Berth extends Required<Destination> {
  room: number;
  limit: number;
  sequences: number;
  runs: Set<string>;
}

interface Entry extends Offer {
  node: number;
  destination?: Destination;
}

/**
 * Gives each offer of each node a destination. Groups get equal numbers of sequences, the longest stay on
 * their node, and when pages run out the least urgent go without.
 */
export function rebalance(manifests: Manifest[]): Destination[][] {
  const entries = manifests.map(({ offers }, node) => offers.map((offer): Entry => ({ ...offer, node })));
  const berths = manifests.flatMap(({ room, groupSequences: limit }, node) =>
    room.map((pages, group): Berth => ({ node, group, room: pages, limit, sequences: 0, runs: new Set() })),
  );
  const all = entries.flat();
  placeRunning(
    all.filter(({ runs }) => runs.length > 0),
    berths,
  );
  placeWaiting(all, berths);
  return entries.map((list) => list.map(({ destination }) => destination as Destination));
}

function placeRunning(entries: Entry[], berths: Berth[]): void {
  const pagesOf = (runs: Run[]): number => sumOf(runs, ({ pages }) => pages);
  const cost = (entry: Entry, berth: Berth): number => pagesOf(entry.runs.filter(({ id }) => !berth.runs.has(id)));
  const fairShare = Math.ceil(entries.length / berths.length);
  entries.sort((a, b) => a.priority - b.priority || pagesOf(b.runs) - pagesOf(a.runs));
  for (const entry of entries) {
    const open = berths.filter((berth) => berth.sequences < berth.limit && cost(entry, berth) <= berth.room);
    const near = open.filter(({ node, sequences }) => node === entry.node && sequences < fairShare);
    const berth = minBy(near.length > 0 ? near : open, ({ sequences }) => sequences);
    if (!berth) continue;
    berth.room -= cost(entry, berth);
    berth.sequences++;
    for (const { id } of entry.runs) berth.runs.add(id);
    entry.destination = { node: berth.node, group: berth.group };
  }
}

function placeWaiting(entries: Entry[], berths: Berth[]): void {
  const nodes = [...new Set(berths.map(({ node }) => node))].map((node) => ({
    node,
    load: entries.filter(({ destination }) => destination?.node === node).length,
  }));
  const fairShare = Math.ceil(entries.length / nodes.length);
  const settle = (entry: Entry, host: (typeof nodes)[number] | undefined): void => {
    if (entry.destination || !host) return;
    entry.destination = { node: host.node };
    host.load++;
  };
  for (const entry of entries)
    settle(
      entry,
      nodes.find(({ node, load }) => node === entry.node && load < fairShare),
    );
  // Filling one node after another keeps most samples of a prompt together.
  for (const entry of entries) settle(entry, nodes.find(({ load }) => load < fairShare) ?? at(nodes, 0));
}
