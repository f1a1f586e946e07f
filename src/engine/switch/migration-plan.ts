import { type TokenSharding, zigzagBetween } from "../../distributed/ring/token-sharding.js";
import { at, minBy, range, sumOf } from "../../support/collections.js";
import { pageTokens, type Sequence } from "../scheduler/sequence.js";

/** Consecutive tokens whose KV the same sequences hold. It moves to a group once, however many of them go there. */
export interface TokenRun {
  id: string;
  start: number;
  end: number;
  /** Those that it fills after the switch. It starts with a new one. */
  pages: number;
  /** The attention group that holds it, among those of its node. */
  group: number;
  /** Where its tokens are before the switch. */
  deals: TokenSharding[];
}

/** KV that enters a ring is folded in blocks of this many pages, so that a prefix of it can be found again. */
const pagesPerFold = 4;

/** How a run is dealt to a ring of `nodes`. */
export function landingDeals({ start, end }: TokenRun, nodes: number): TokenSharding[] {
  if (nodes === 1) return [];
  const whole = end - (end % (nodes * pageTokens));
  const foldTokens = pagesPerFold * nodes * pageTokens;
  const cuts = range(Math.ceil((whole - start) / foldTokens)).map((fold) => start + fold * foldTokens);
  const folds = zigzagBetween([...cuts, whole], 0);
  return whole < end ? [...folds, { start: whole, end, turn: 0, folded: false }] : folds;
}

/**
 * Cuts the KV of one group's sequences into runs. Pages hold `oldTokens` before the switch and `newTokens` after,
 * and a new page is shared when it is full and all its tokens lie in shared pages now.
 */
export function cutIntoRuns(
  sequences: Sequence[],
  { node, group }: { node: number; group: number },
  oldTokens: number,
  newTokens: number,
): TokenRun[][] {
  const names = sequences.map(({ pages, computed }, sequence) =>
    range(Math.ceil(computed / newTokens)).map((page) => {
      const [start, end] = [page * newTokens, (page + 1) * newTokens];
      const sources = pages.slice(Math.floor(start / oldTokens), Math.ceil(end / oldTokens));
      return end <= computed ? `${page}:${sources.join()}` : `tail:${sequence}`;
    }),
  );
  const owners = numberByOwners(names);
  return sequences.map(({ computed, deals }, sequence) => {
    const own = at(names, sequence);
    const firsts = range(own.length).filter((page) => owners.get(at(own, page)) !== owners.get(own[page - 1] ?? ""));
    return firsts.map((first, index): TokenRun => {
      const last = firsts[index + 1] ?? own.length;
      const [start, end] = [first * newTokens, Math.min(computed, last * newTokens)];
      const touched = deals.filter((deal) => deal.start < end && start < deal.end);
      return { id: `${node}.${group}.${at(own, first)}`, start, end, pages: last - first, group, deals: touched };
    });
  });
}

/** Gives two names the same number when the same lists have them. */
function numberByOwners(lists: string[][]): Map<string, number> {
  const numbers = new Map<string, number>();
  let count = 0;
  for (const list of lists) {
    const renumbered = new Map<number | undefined, number>();
    for (const name of list) {
      const old = numbers.get(name);
      const number = renumbered.get(old) ?? count++;
      renumbered.set(old, number);
      numbers.set(name, number);
    }
  }
  return numbers;
}

/** A sequence, as far as the other nodes need to know it. Without runs it has no KV. */
export interface SequenceSummary {
  priority: number;
  runs: TokenRun[];
}

/** What one node brings to a commit. Every node sees all of these, and so reaches the same assignment. */
export interface NodeSummary {
  offers: SequenceSummary[];
  /** For each of its new attention groups, the pages that can take KV. Empty for a node that leaves. */
  room: number[];
  /** Sequences that one of those groups may run. */
  groupSequences: number;
}

/** Without a group, the sequence waits on that node and its KV is computed again. */
export interface SequenceDestination {
  node: number;
  group?: number;
}

interface GroupCapacity extends Required<SequenceDestination> {
  room: number;
  limit: number;
  sequences: number;
  runs: Set<string>;
}

interface Entry extends SequenceSummary {
  node: number;
  destination?: SequenceDestination;
}

/**
 * Gives each offer of each node a destination. Groups get equal numbers of sequences, the longest stay on
 * their node, and when pages run out the least urgent go without.
 */
export function assignSequences(manifests: NodeSummary[]): SequenceDestination[][] {
  const entries = manifests.map(({ offers }, node) => offers.map((offer): Entry => ({ ...offer, node })));
  const berths = manifests.flatMap(({ room, groupSequences: limit }, node) =>
    room.map((pages, group): GroupCapacity => ({ node, group, room: pages, limit, sequences: 0, runs: new Set() })),
  );
  const all = entries.flat();
  placeRunning(
    all.filter(({ runs }) => runs.length > 0),
    berths,
  );
  placeWaiting(all, berths);
  return entries.map((list) => list.map(({ destination }) => destination as SequenceDestination));
}

function placeRunning(entries: Entry[], berths: GroupCapacity[]): void {
  const pagesOf = (runs: TokenRun[]): number => sumOf(runs, ({ pages }) => pages);
  const cost = (entry: Entry, berth: GroupCapacity): number =>
    pagesOf(entry.runs.filter(({ id }) => !berth.runs.has(id)));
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

function placeWaiting(entries: Entry[], berths: GroupCapacity[]): void {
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
