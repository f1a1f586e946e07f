import { type TokenSharding, zigzagBetween } from "../../distributed/ring/token-sharding.js";
import { at, minBy, range, sumOf } from "../../support/collections.js";
import { pageTokens, type Sequence } from "../scheduler/sequence.js";

/** Consecutive tokens whose KV the same sequences hold. It moves to a group once, however many of them go there. */
export interface TokenRun {
  id: string;
  start: number;
  end: number;
  /** How many pages it fills after the switch. It starts on a new page. */
  pages: number;
  /** The attention group that holds it, among those of its node. */
  group: number;
  /** In `cp`, the nodes that its tokens are on before the switch. */
  deals: TokenSharding[];
}

/** KV that enters `cp` is zigzag-sharded in blocks of this many pages, so the prefix cache can match part of it. */
const pagesPerZigzag = 4;

/** How a run's tokens are sharded over `nodes` nodes after the switch. */
export function newShardingsOf({ start, end }: TokenRun, nodes: number): TokenSharding[] {
  if (nodes === 1) return [];
  const whole = end - (end % (nodes * pageTokens));
  const zigzagTokens = pagesPerZigzag * nodes * pageTokens;
  const cuts = range(Math.ceil((whole - start) / zigzagTokens)).map((block) => start + block * zigzagTokens);
  const zigzags = zigzagBetween([...cuts, whole], 0);
  return whole < end ? [...zigzags, { start: whole, end, turn: 0, folded: false }] : zigzags;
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
      const touched = deals.filter((sharding) => sharding.start < end && start < sharding.end);
      return { id: `${node}.${group}.${at(own, first)}`, start, end, pages: last - first, group, deals: touched };
    });
  });
}

/** Numbers the names, so that two get the same number exactly when they occur in the same lists. */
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
interface SequenceSummary {
  priority: number;
  runs: TokenRun[];
}

/** A node's sequences and free memory. Every node gets all of these, and so computes the same assignment. */
interface NodeSummary {
  offers: SequenceSummary[];
  /** For each of its new attention groups, the pages that can take KV. Empty for a node that leaves. */
  room: number[];
  /** How many sequences one of those groups may run. */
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
 * Gives every sequence of every node a destination. Groups get equal numbers of sequences, the longest sequences stay
 * on their node, and when pages run out the least urgent lose their KV.
 */
export function assignSequences(summaries: NodeSummary[]): SequenceDestination[][] {
  const entries = summaries.map(({ offers }, node) => offers.map((offer): Entry => ({ ...offer, node })));
  const groups = summaries.flatMap(({ room, groupSequences: limit }, node) =>
    room.map((pages, group): GroupCapacity => ({ node, group, room: pages, limit, sequences: 0, runs: new Set() })),
  );
  const all = entries.flat();
  const running = all.filter(({ runs }) => runs.length > 0);
  placeRunning(running, groups);
  placeWaiting(all, groups);
  return entries.map((list) => list.map(({ destination }) => destination as SequenceDestination));
}

function placeRunning(entries: Entry[], groups: GroupCapacity[]): void {
  const pagesOf = (runs: TokenRun[]): number => sumOf(runs, ({ pages }) => pages);
  const cost = (entry: Entry, group: GroupCapacity): number =>
    pagesOf(entry.runs.filter(({ id }) => !group.runs.has(id)));
  const fairShare = Math.ceil(entries.length / groups.length);
  entries.sort((a, b) => a.priority - b.priority || pagesOf(b.runs) - pagesOf(a.runs));
  for (const entry of entries) {
    const open = groups.filter((group) => group.sequences < group.limit && cost(entry, group) <= group.room);
    const near = open.filter(({ node, sequences }) => node === entry.node && sequences < fairShare);
    const group = minBy(near.length > 0 ? near : open, ({ sequences }) => sequences);
    if (!group) continue;
    group.room -= cost(entry, group);
    group.sequences++;
    for (const { id } of entry.runs) group.runs.add(id);
    entry.destination = { node: group.node, group: group.group };
  }
}

function placeWaiting(entries: Entry[], groups: GroupCapacity[]): void {
  const nodes = [...new Set(groups.map(({ node }) => node))].map((node) => ({
    node,
    load: entries.filter(({ destination }) => destination?.node === node).length,
  }));
  const fairShare = Math.ceil(entries.length / nodes.length);
  const place = (entry: Entry, host: (typeof nodes)[number] | undefined): void => {
    if (entry.destination || !host) return;
    entry.destination = { node: host.node };
    host.load++;
  };
  for (const entry of entries) {
    const home = nodes.find(({ node, load }) => node === entry.node && load < fairShare);
    place(entry, home);
  }
  // Filling one node after another keeps most samples of a prompt together.
  for (const entry of entries) place(entry, nodes.find(({ load }) => load < fairShare) ?? at(nodes, 0));
}
