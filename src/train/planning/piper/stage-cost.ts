import { at } from "../../../support/collections.js";
import { type Choice, Knapsack } from "./knapsack.js";
import type { Layer, LayerOption, Limits, Stage } from "./problem.js";

interface Priced {
  index: number;
  option: LayerOption;
  /** The layer's time, and that of its edges that enter or leave the stage. */
  seconds: number;
}

/**
 * What one set of layers costs as a stage at one tensor degree. With data degree d, and s the sum of the data degrees
 * of this stage and all later ones:
 *
 *     time   = (Σ seconds + (Σ crossing edges 2 · bytes + 4 · (d − 1) · Σ parameterBytes / microBatches) / bandwidth) / d
 *     memory = Σ (stashBytes · ⌈s / d⌉ + fixedBytes + shardedBytes / d)
 */
export class StageCost {
  private readonly lists: Priced[][];
  private readonly leastSeconds: number;
  private readonly leastParameterBytes: number;
  private readonly leastStashBytes: number;
  /** With one micro-batch in flight. */
  private readonly leastFixedBytes: number;
  private readonly knapsacks = new Map<number, Knapsack<Priced & Choice>>();

  constructor(
    layers: Layer[],
    indices: number[],
    private readonly tensorDegree: number,
    private readonly limits: Limits,
  ) {
    const inside = new Set(indices);
    this.lists = indices.map((index) => {
      const layer = at(layers, index);
      return (layer.options.get(tensorDegree) ?? []).map((option) => {
        const bytes =
          crossingBytes(layer.predecessors, inside, option) + crossingBytes(layer.successors, inside, option);
        return { index, option, seconds: option.seconds + (2 * bytes) / limits.bytesPerSecond };
      });
    });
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
    const leastBytes = this.leastFixedBytes + this.leastStashBytes * Math.ceil(later / dataDegree);
    if (leastBytes * (1 - 1e-12) > this.limits.memoryBytes) return false;
    return this.knapsack(dataDegree, later).within(budget);
  }

  stage(dataDegree: number, later: number): Stage {
    const { seconds, bytes, choices } = this.knapsack(dataDegree, later).best();
    const layers = choices.map(({ index, option }) => ({ index, option }));
    return { layers, dataDegree, tensorDegree: this.tensorDegree, seconds: seconds / dataDegree, memoryBytes: bytes };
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

  private knapsack(dataDegree: number, later: number): Knapsack<Priced & Choice> {
    const inFlight = 1 + Math.ceil(later / dataDegree);
    const key = inFlight * (this.limits.devices + 1) + dataDegree;
    let knapsack = this.knapsacks.get(key);
    if (!knapsack) {
      const choose = ({ index, option, seconds }: Priced): Priced & Choice => ({
        index,
        option,
        seconds: seconds + this.syncSeconds(option.parameterBytes, dataDegree),
        bytes: option.stashBytes * inFlight + option.fixedBytes + option.shardedBytes / dataDegree,
      });
      knapsack = new Knapsack(
        this.lists.map((list) => list.map(choose)),
        this.limits.memoryBytes,
      );
      this.knapsacks.set(key, knapsack);
    }
    return knapsack;
  }
}

function crossingBytes(edges: Layer["successors"], inside: Set<number>, { syncBytes }: LayerOption): number {
  let total = 0;
  edges.forEach((bytes, neighbour) => {
    if (!inside.has(neighbour)) total += bytes + (syncBytes.get(neighbour) ?? 0);
  });
  return total;
}
