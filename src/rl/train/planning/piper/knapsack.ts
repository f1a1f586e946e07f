import { at, sumOf } from "../../../../support/collections.js";

export interface KnapsackItem {
  seconds: number;
  bytes: number;
}

/** One choice from each list. */
interface KnapsackSolution<C extends KnapsackItem> extends KnapsackItem {
  choices: C[];
}

interface PartialSolution<C> extends KnapsackItem {
  last?: { choice: C; place: number; before: PartialSolution<C> };
}

/**
 * A multiple-choice knapsack: it picks one item from each list, for the least time within a memory limit. Piper does
 * this greedily. Here the greedy pass gives two bounds, which settle most queries, and the exact answer is computed
 * only when they do not.
 */
export class Knapsack<C extends KnapsackItem> {
  /** No selection that fits is faster. */
  readonly lowerBound: number;
  /** Some selection that fits is this fast. */
  readonly upperBound: number;
  /** What the last greedy step paid, in seconds, for each byte that it saved. */
  readonly price: number = 0;
  private exact: KnapsackSolution<C> | undefined;

  constructor(
    private readonly lists: C[][],
    private readonly limitBytes: number,
  ) {
    const hulls = lists.map(lowerHull);
    let seconds = sumOf(hulls, (hull) => at(hull, 0).seconds);
    let excess = sumOf(hulls, (hull) => at(hull, 0).bytes) - limitBytes;
    for (const { added, saved } of excess > 0 ? stepsOf(hulls) : []) {
      seconds += added;
      excess -= saved;
      this.price = added / saved;
      if (excess <= 0) break;
    }
    this.upperBound = excess > 0 ? Number.POSITIVE_INFINITY : seconds;
    this.lowerBound = this.upperBound + (this.price && this.price * excess);
  }

  within(seconds: number): boolean {
    if (this.upperBound === Number.POSITIVE_INFINITY || this.lowerBound > seconds) return false;
    return this.upperBound <= seconds || this.best().seconds <= seconds;
  }

  /** Solves exactly, by keeping the Pareto front of partial solutions. Some solution must fit. */
  best(): KnapsackSolution<C> {
    if (this.exact) return this.exact;
    const priced = ({ seconds, bytes }: KnapsackItem): number => seconds + this.price * bytes;
    // A selection that beats the greedy one exceeds the cheapest priced one by no more than the bounds' gap.
    let allowance = this.upperBound - this.lowerBound + 1e-9 * (this.upperBound + this.price * this.limitBytes);
    const ranked = this.lists.map((list, place) => {
      const [least = 0, next = Number.POSITIVE_INFINITY] = list.map(priced).sort((a, b) => a - b);
      return { list, place, least, lead: Math.min(next - least, Number.MAX_VALUE) };
    });
    let front: PartialSolution<C>[] = [{ seconds: 0, bytes: 0 }];
    // Lists whose cheapest choice leads by far come first, so the front grows late.
    for (const { list, place, least } of ranked.sort((a, b) => b.lead - a.lead)) {
      allowance += least;
      const grown: PartialSolution<C>[] = [];
      for (const choice of list) {
        for (const before of front) {
          const [seconds, bytes] = [before.seconds + choice.seconds, before.bytes + choice.bytes];
          if (seconds + this.price * bytes <= allowance)
            grown.push({ seconds, bytes, last: { choice, place, before } });
        }
      }
      front = paretoFront(grown);
    }
    const fastest = front.find(({ bytes }) => bytes <= this.limitBytes) ?? at(front, front.length - 1);
    const choices: C[] = [];
    for (let link = fastest.last; link; link = link.before.last) choices[link.place] = link.choice;
    this.exact = { seconds: fastest.seconds, bytes: fastest.bytes, choices };
    return this.exact;
  }
}

/** The items that no other beats on both time and memory, fastest first. */
function paretoFront<T extends KnapsackItem>(choices: T[]): T[] {
  const front: T[] = [];
  for (const choice of choices.toSorted((a, b) => a.seconds - b.seconds || a.bytes - b.bytes)) {
    if (choice.bytes < (front.at(-1)?.bytes ?? Number.POSITIVE_INFINITY)) front.push(choice);
  }
  return front;
}

/** The part of the front along which each byte saved costs more than the last. */
function lowerHull(choices: KnapsackItem[]): KnapsackItem[] {
  const price = (from: KnapsackItem, to: KnapsackItem): number => (to.seconds - from.seconds) / (from.bytes - to.bytes);
  const hull: KnapsackItem[] = [];
  for (const choice of paretoFront(choices)) {
    for (let n = hull.length; n > 1 && price(at(hull, n - 2), at(hull, n - 1)) >= price(at(hull, n - 1), choice); n--) {
      hull.pop();
    }
    hull.push(choice);
  }
  return hull;
}

/** Every move along a hull, cheapest per byte first. */
function stepsOf(hulls: KnapsackItem[][]): { added: number; saved: number }[] {
  const steps: { added: number; saved: number }[] = [];
  for (const hull of hulls) {
    for (let index = 1; index < hull.length; index++) {
      const from = at(hull, index - 1);
      const to = at(hull, index);
      steps.push({ added: to.seconds - from.seconds, saved: from.bytes - to.bytes });
    }
  }
  return steps.sort((a, b) => a.added / a.saved - b.added / b.saved);
}
