import { range } from "../../../../support/collections.js";
import { type Partition, ranksOfPartition, ranksOfSplit, type Split } from "../../plan.js";

const ringSides = [2, 4];

/** Every sequence of the given kinds of split that covers `ranks`. Plain splits are by prime factors. */
export function partitionsOf(ranks: number, kinds: readonly Split["by"][]): Partition[] {
  if (ranks === 1) return [[]];
  const primes = range(ranks + 1).filter((n) => n > 1 && ranks % n === 0 && range(n).every((m) => m < 2 || n % m));
  return kinds.flatMap((by) =>
    (by === "ring" ? ringSides.filter((side) => ranks % side ** 2 === 0) : primes).flatMap((ways) => {
      const first = { by, ways };
      const later = by === "ring" ? kinds.filter((kind) => kind !== "ring") : kinds;
      return partitionsOf(ranks / ranksOfSplit(first), later).map((rest) => [first, ...rest]);
    }),
  );
}

export function waysOf(partition: Partition, kind: Split["by"]): number {
  return partition.reduce((product, { by, ways }) => (by === kind ? product * ways : product), 1);
}

/** Whether ranks that differ only in splits of this kind can be on different nodes. */
export function crossesNodes(partition: Partition, kind: Split["by"], devicesPerNode: number): boolean {
  const outermost = partition.findIndex(({ by }) => by === kind);
  return outermost >= 0 && ranksOfPartition(partition.slice(outermost)) > devicesPerNode;
}

/** A part of a [tokens, features] tensor, each of whose sides is as long as there are ranks. */
export type Rect = readonly [top: number, bottom: number, left: number, right: number];

/** The output's gradient has the same tiling as the output, so it is not listed. */
export type Operand = "input" | "inputGradient" | "output";

/**
 * What `rank` holds of an operand at the operator's edge: Algorithm 1, at the first step of the forward pass for the
 * input, and in the backward pass for its gradient. `features` is the kind of split that cuts the operand's columns.
 */
export function operandTileOf(partition: Partition, rank: number, operand: Operand, features: Split["by"]): Rect {
  const ranks = ranksOfPartition(partition);
  let [top, height, left, width] = [0, ranks, 0, ranks];
  let stride = ranks;
  for (const split of partition) {
    const { by, ways } = split;
    stride /= ranksOfSplit(split);
    const digit = Math.floor(rank / stride) % ranksOfSplit(split);
    const row = by === "ring" ? Math.floor(digit / ways) : digit;
    if (by === "ring" || by === "tokens") {
      height /= ways;
      top += row * height;
    }
    if (by === "ring" || by === features) {
      const skew = by === "ring" ? { input: row, inputGradient: row + ways - 1, output: 0 }[operand] : 0;
      width /= ways;
      left += ((digit + skew) % ways) * width;
    }
  }
  return [top, top + height, left, left + width];
}

/** Formats a partition, as in `tokens 2 · ring 2×2`. */
export function describePartition(partition: Partition): string {
  const merged: Split[] = [];
  for (const split of partition) {
    const last = merged.at(-1);
    if (last?.by === split.by) last.ways *= split.ways;
    else merged.push({ ...split });
  }
  return (
    merged.map(({ by, ways }) => (by === "ring" ? `ring ${ways}×${ways}` : `${by} ${ways}`)).join(" · ") || "whole"
  );
}
