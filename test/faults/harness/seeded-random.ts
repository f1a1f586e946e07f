import { promptSeed } from "../../../src/rl/rollout/dataset.js";
import { at } from "../../../src/support/collections.js";

/** The same seed gives the same numbers. */
export class SeededRandom {
  private draws = 0;

  constructor(private readonly seed: number) {}

  /** From 0 up to 1. */
  fraction(): number {
    return promptSeed(this.seed, this.draws++) / 2 ** 48;
  }

  pick<T>(items: readonly T[]): T {
    return at(items, Math.floor(this.fraction() * items.length));
  }

  shuffle<T>(items: readonly T[]): T[] {
    const ranked = items.map((item) => ({ item, rank: this.fraction() }));
    return ranked.sort((a, b) => a.rank - b.rank).map(({ item }) => item);
  }
}
