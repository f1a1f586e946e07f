import { at, minBy, range, sumOf } from "../support/collections.js";

// Expert-parallel load balancing (EPLB): which hot experts to copy to other ranks. vLLM calls the copies redundant
// experts.

/** A copy of an expert, in a spare slot of a rank that does not own it. */
export interface ExpertCopy {
  expert: number;
  rank: number;
  slot: number;
  /** The fraction of the expert's rows that it takes. At 1 the owner computes none of them. */
  share: number;
}

/** One layer's experts on the ranks of a unit. */
export interface ExpertLoad {
  ranks: number;
  /** The rank that owns each expert. */
  owners: readonly number[];
  /** The rows routed to each expert. */
  rows: ArrayLike<number>;
}

/** A copy that would take less than this fraction of a rank's fair load is not worth reading its weights. */
const minUsefulLoad = 0.02;

/** The rows that each rank computes, with these copies in place. */
export function rankLoads({ ranks, owners, rows }: ExpertLoad, copies: readonly ExpertCopy[]): number[] {
  return range(ranks).map((rank) => {
    const owned = sumOf(owners.keys(), (expert) => (owners[expert] === rank ? at(rows, expert) : 0));
    const sign = (copy: ExpertCopy): number => Number(copy.rank === rank) - Number(owners[copy.expert] === rank);
    return owned + sumOf(copies, (copy) => sign(copy) * copy.share * at(rows, copy.expert));
  });
}

/**
 * Evens the ranks' loads as Walker's alias method evens its columns: the hottest expert of the busiest rank fills
 * the idlest one up to the mean. A copy that is in `current` keeps its slot.
 */
export function planExpertCopies(load: ExpertLoad, slots: number, current: readonly ExpertCopy[]): ExpertCopy[] {
  const { owners, rows } = load;
  const ranks = rankLoads(load, []).map((total, rank) => ({ rank, total, free: slots }));
  const mean = sumOf(ranks, ({ total }) => total) / ranks.length;
  const left = Array.from(rows);
  const wanted: Omit<ExpertCopy, "slot">[] = [];
  for (;;) {
    const donor = minBy(ranks, ({ total }) => -total);
    const taker = minBy(ranks, ({ total, free }) => (free > 0 ? total : Infinity));
    const expert = minBy(owners.keys(), (id) => (owners[id] === donor?.rank ? -at(left, id) : 0));
    if (!donor || !taker?.free || expert === undefined || donor.total <= mean * (1 + minUsefulLoad)) break;
    const moved = Math.min(at(left, expert), mean - taker.total);
    if (moved <= mean * minUsefulLoad) break;
    wanted.push({ expert, rank: taker.rank, share: moved / at(rows, expert) });
    left[expert] = at(left, expert) - moved;
    donor.total -= moved;
    taker.total += moved;
    taker.free--;
  }
  return assignSlots(wanted, slots, current);
}

export function isSameCopy(a: Pick<ExpertCopy, "expert" | "rank">, b: Pick<ExpertCopy, "expert" | "rank">): boolean {
  return a.expert === b.expert && a.rank === b.rank;
}

function assignSlots(wanted: Omit<ExpertCopy, "slot">[], slots: number, current: readonly ExpertCopy[]): ExpertCopy[] {
  const copies: ExpertCopy[] = wanted.flatMap((copy) => {
    const old = current.find((other) => isSameCopy(copy, other));
    return old ? { ...copy, slot: old.slot } : [];
  });
  for (const copy of wanted.filter((one) => !current.some((other) => isSameCopy(one, other)))) {
    const free = range(slots).filter(
      (slot) => !copies.some((other) => other.rank === copy.rank && other.slot === slot),
    );
    copies.push({ ...copy, slot: at(free, 0) });
  }
  return copies;
}
