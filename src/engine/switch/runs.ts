import { type Deal, foldsBetween } from "../../parallel/ring/deal.js";
import { at, range } from "../../support/collections.js";
import { pageTokens, type Sequence } from "../scheduler/sequence.js";

/** Consecutive tokens whose KV the same sequences hold. It moves to a group once, however many of them go there. */
export interface Run {
  id: string;
  start: number;
  end: number;
  /** Those that it fills after the switch. It starts with a new one. */
  pages: number;
  /** The attention group that holds it, among those of its node. */
  group: number;
  /** Where its tokens are before the switch. */
  deals: Deal[];
}

/** KV that enters a ring is folded in blocks of this many pages, so that a prefix of it can be found again. */
const pagesPerFold = 4;

/** How a run is dealt to a ring of `nodes`. */
export function landingDeals({ start, end }: Run, nodes: number): Deal[] {
  if (nodes === 1) return [];
  const whole = end - (end % (nodes * pageTokens));
  const foldTokens = pagesPerFold * nodes * pageTokens;
  const cuts = range(Math.ceil((whole - start) / foldTokens)).map((fold) => start + fold * foldTokens);
  const folds = foldsBetween([...cuts, whole], 0);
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
): Run[][] {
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
    return firsts.map((first, index): Run => {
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
