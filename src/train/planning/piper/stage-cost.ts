import { type Choice, Knapsack } from "./knapsack.js";
import type { Priced, Pricing } from "./pricing.js";
import type { LayerOption, Limits, Stage } from "./problem.js";

/**
 * What one set of layers costs as a stage at one tensor degree. With data degree d, and s the sum of the data degrees
 * of this stage and all later ones:
 *
 *     time   = (Σ seconds + (Σ crossing edges 2 · bytes + 4 · (d − 1) · Σ parameterBytes / microBatches) / bandwidth) / d
 *     memory = Σ (stashBytes · ⌈s / d⌉ + fixedBytes + shardedBytes / d)
 */
export class StageCost {
  private readonly limits: Limits;
  private readonly lists: Priced[][];
  private readonly leastSeconds: number;
  private readonly leastParameterBytes: number;
  private readonly leastStashBytes: number;
  /** With one micro-batch in flight. */
  private readonly leastFixedBytes: number;
  private readonly knapsacks = new Map<number, Knapsack<Priced & Choice>>();

  constructor(
    private readonly pricing: Pricing,
    members: bigint,
  ) {
    this.limits = pricing.limits;
    this.lists = pricing.listsOf(members);
    this.leastSeconds = this.least(({ seconds }) => seconds);
    this.leastParameterBytes = this.least(({ option }) => option.parameterBytes);
    this.leastStashBytes = this.least(({ option }) => option.stashBytes);
    this.leastFixedBytes = this.least(({ option }) => option.stashBytes + option.fixedBytes);
  }

  /** Whether the stage can run in `seconds`, before stages whose data degrees add up to `later`. */
  meets(seconds: number, dataDegree: number, later: number): boolean {
    if (this.leastSeconds === Number.POSITIVE_INFINITY) return false;
    const budget = seconds * dataDegree;
    if (this.leastSeconds + this.syncSeconds(this.leastParameterBytes, dataDegree) > budget) return false;
    const inFlight = inFlightOf(dataDegree, later);
    const leastBytes = this.leastFixedBytes + this.leastStashBytes * (inFlight - 1);
    if (leastBytes * (1 - 1e-12) > this.limits.memoryBytes) return false;
    const known = this.knapsacks.get(this.keyOf(dataDegree, inFlight));
    if (!known && this.pricedBound(dataDegree, inFlight) > budget) return false;
    return (known ?? this.knapsack(dataDegree, inFlight)).within(budget);
  }

  stage(dataDegree: number, later: number): Stage {
    const { seconds, bytes, choices } = this.knapsack(dataDegree, inFlightOf(dataDegree, later)).best();
    const layers = choices.map(({ index, option }) => ({ index, option }));
    return {
      layers,
      dataDegree,
      tensorDegree: this.pricing.tensorDegree,
      seconds: seconds / dataDegree,
      memoryBytes: bytes,
    };
  }

  private least(value: (priced: Priced) => number): number {
    let total = 0;
    for (const list of this.lists) {
      let least = Number.POSITIVE_INFINITY;
      for (const priced of list) least = Math.min(least, value(priced));
      total += least;
    }
    return total;
  }

  private syncSeconds(parameterBytes: number, dataDegree: number): number {
    return (4 * (dataDegree - 1) * parameterBytes) / this.limits.microBatches / this.limits.bytesPerSecond;
  }

  /** Lagrange's bound: no selection that fits is faster, at any price. It spares building most knapsacks. */
  private pricedBound(dataDegree: number, inFlight: number): number {
    const price = this.pricing.secondsPerByte;
    const total = this.least(
      ({ option, seconds }) =>
        seconds + this.syncSeconds(option.parameterBytes, dataDegree) + price * bytesOf(option, dataDegree, inFlight),
    );
    return total * (1 - 1e-12) - price * this.limits.memoryBytes;
  }

  private keyOf(dataDegree: number, inFlight: number): number {
    return inFlight * (this.limits.devices + 1) + dataDegree;
  }

  private knapsack(dataDegree: number, inFlight: number): Knapsack<Priced & Choice> {
    const key = this.keyOf(dataDegree, inFlight);
    let knapsack = this.knapsacks.get(key);
    if (!knapsack) {
      const choose = ({ index, option, seconds }: Priced): Priced & Choice => ({
        index,
        option,
        seconds: seconds + this.syncSeconds(option.parameterBytes, dataDegree),
        bytes: bytesOf(option, dataDegree, inFlight),
      });
      knapsack = new Knapsack(
        this.lists.map((list) => list.map(choose)),
        this.limits.memoryBytes,
      );
      this.knapsacks.set(key, knapsack);
      this.pricing.secondsPerByte = knapsack.price || this.pricing.secondsPerByte;
    }
    return knapsack;
  }
}

function inFlightOf(dataDegree: number, later: number): number {
  return 1 + Math.ceil(later / dataDegree);
}

function bytesOf({ stashBytes, fixedBytes, shardedBytes }: LayerOption, dataDegree: number, inFlight: number): number {
  return stashBytes * inFlight + fixedBytes + shardedBytes / dataDegree;
}
