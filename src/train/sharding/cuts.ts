import { evenPart, type Span } from "../../parallel/placement.js";
import { at, range } from "../../support/collections.js";
import { type Partition, ranksOfSplit } from "../plan.js";

export type Phase = "forward" | "backward" | "gradient";
export type Dimension = "tokens" | "inputs" | "outputs";

/** PrimePar's dimension slice indexes: which slice of M, N and K a rank works on. */
export type Cut = Record<Dimension, number>;

export interface Moment {
  phase: Phase;
  step: number;
}

export const start: Moment = { phase: "forward", step: 0 };

/** Equations 4 to 6 of the PrimePar paper, for the rank in row r and column c, before they are taken modulo `side`. */
function ringCut(r: number, c: number, side: number, { phase, step: t }: Moment): Cut {
  if (phase === "forward") return { tokens: r, inputs: r + c + t, outputs: c };
  if (phase === "backward") return { tokens: r, inputs: r + c - 1, outputs: c + t };
  const last = t === side - 1 ? 1 : 0;
  return { tokens: r + t, inputs: r + c - 1 + last, outputs: c - 1 + last };
}

/** The even bits of a number, packed. A ring's ranks interleave the bits of their row and their column. */
function evenBits(bits: number): number {
  return bits === 0 ? 0 : (bits & 1) | (evenBits(bits >> 2) << 1);
}

/** Algorithm 1 of the PrimePar paper: what each rank works on under a partition, at each moment. */
export class Cuts {
  readonly ranks: number[];
  /** Steps in each phase: the side of the ring, or 1. */
  readonly steps: number;
  readonly counts: Cut = { tokens: 1, inputs: 1, outputs: 1 };
  private readonly known: Record<Phase, Cut[][]> = { forward: [], backward: [], gradient: [] };

  constructor(private readonly partition: Partition) {
    this.ranks = range(partition.reduce((product, split) => product * ranksOfSplit(split), 1));
    this.steps = partition.find(({ by }) => by === "ring")?.ways ?? 1;
    for (const { by, ways } of partition) {
      for (const dimension of by === "ring" ? dimensions : [by]) this.counts[dimension] *= ways;
    }
  }

  of(rank: number, moment: Moment = start): Cut {
    this.known[moment.phase][moment.step] ??= this.ranks.map((one) => this.derive(one, moment));
    return at(at(this.known[moment.phase], moment.step), rank);
  }

  private derive(rank: number, moment: Moment): Cut {
    const cut = { tokens: 0, inputs: 0, outputs: 0 };
    for (const [{ by, ways }, digit] of this.digitsOf(rank)) {
      if (by !== "ring") {
        cut[by] = cut[by] * ways + digit;
        continue;
      }
      const turned = ringCut(evenBits(digit >> 1), evenBits(digit), ways, moment);
      for (const dimension of dimensions) cut[dimension] = cut[dimension] * ways + ((turned[dimension] + ways) % ways);
    }
    return cut;
  }

  span(dimension: Dimension, size: number, cut: Cut): Span {
    return evenPart(size, this.counts[dimension], cut[dimension]);
  }

  /** The ranks that differ from this one only in splits of the given kind, itself included. */
  peersOf(rank: number, kind: "ring" | "tokens"): number[] {
    const rest = (one: number): string =>
      this.digitsOf(one)
        .map(([{ by }, digit]) => (by === kind ? 0 : digit))
        .join();
    return this.ranks.filter((other) => rest(other) === rest(rank));
  }

  private digitsOf(rank: number): [Partition[number], number][] {
    let place = this.ranks.length;
    return this.partition.map((split) => {
      place /= ranksOfSplit(split);
      return [split, Math.floor(rank / place) % ranksOfSplit(split)];
    });
  }
}

const dimensions: Dimension[] = ["tokens", "inputs", "outputs"];
