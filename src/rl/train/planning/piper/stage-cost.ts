import { at } from "../../../../support/collections.js";
import { indicesOf } from "./downsets.js";
import { Knapsack, type KnapsackItem } from "./knapsack.js";
import type { LayerOption, PiperLayer, PiperLimits, PiperStage } from "./problem.js";

/**
 * What one set of layers costs as a stage at one tensor degree. With data degree d, and s the sum of the data degrees
 * of this stage and all later ones:
 *
 *     time   = (Σ seconds + (Σ crossing edges 2 · bytes + 4 · (d − 1) · Σ parameterBytes / microBatches) / bandwidth) / d
 *     memory = Σ (stashBytes · ⌈s / d⌉ + fixedBytes + shardedBytes / d)
 */
export class StageCost {
  private readonly limits: PiperLimits;
  private readonly lists: CostedOption[][];
  private readonly leastSeconds: number;
  private readonly leastParameterBytes: number;
  private readonly leastStashBytes: number;
  /** The least memory with one micro-batch in flight. */
  private readonly leastFixedBytes: number;
  private readonly knapsacks = new Map<number, Knapsack<CostedOption & KnapsackItem>>();

  constructor(
    private readonly layerCosts: LayerCosts,
    members: bigint,
  ) {
    this.limits = layerCosts.limits;
    this.lists = layerCosts.listsOf(members);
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
    if (!known && this.lagrangianBound(dataDegree, inFlight) > budget) return false;
    return (known ?? this.knapsack(dataDegree, inFlight)).within(budget);
  }

  stage(dataDegree: number, later: number): PiperStage {
    const { seconds, bytes, choices } = this.knapsack(dataDegree, inFlightOf(dataDegree, later)).best();
    const layers = choices.map(({ index, option }) => ({ index, option }));
    return {
      layers,
      dataDegree,
      tensorDegree: this.layerCosts.tensorDegree,
      seconds: seconds / dataDegree,
      memoryBytes: bytes,
    };
  }

  private least(value: (costed: CostedOption) => number): number {
    let total = 0;
    for (const list of this.lists) {
      let least = Number.POSITIVE_INFINITY;
      for (const costed of list) least = Math.min(least, value(costed));
      total += least;
    }
    return total;
  }

  private syncSeconds(parameterBytes: number, dataDegree: number): number {
    return (4 * (dataDegree - 1) * parameterBytes) / this.limits.microBatches / this.limits.bytesPerSecond;
  }

  /** No solution that fits is faster than this, at any price of memory. It avoids building most knapsacks. */
  private lagrangianBound(dataDegree: number, inFlight: number): number {
    const price = this.layerCosts.secondsPerByte;
    const total = this.least(
      ({ option, seconds }) =>
        seconds + this.syncSeconds(option.parameterBytes, dataDegree) + price * bytesOf(option, dataDegree, inFlight),
    );
    return total * (1 - 1e-12) - price * this.limits.memoryBytes;
  }

  private keyOf(dataDegree: number, inFlight: number): number {
    return inFlight * (this.limits.devices + 1) + dataDegree;
  }

  private knapsack(dataDegree: number, inFlight: number): Knapsack<CostedOption & KnapsackItem> {
    const key = this.keyOf(dataDegree, inFlight);
    let knapsack = this.knapsacks.get(key);
    if (!knapsack) {
      const choose = ({ index, option, seconds }: CostedOption): CostedOption & KnapsackItem => ({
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
      this.layerCosts.secondsPerByte = knapsack.price || this.layerCosts.secondsPerByte;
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

interface CostedOption {
  index: number;
  option: LayerOption;
  /** The option's time, with that of its edges that enter or leave the stage. */
  seconds: number;
}

/** The layers' options at one tensor degree, as they cost within a stage. */
export class LayerCosts {
  /** The price of memory in the latest knapsack, which is a good guess for the next, mostly similar, stage. */
  secondsPerByte = 0;
  /**
   * The options of layers with no edge that leaves the stage. Most layers are such, so all stages share these lists.
   */
  private readonly inner: CostedOption[][];
  private readonly edges: [neighbour: number, bytes: number][][];

  constructor(
    layers: PiperLayer[],
    readonly tensorDegree: number,
    readonly limits: PiperLimits,
  ) {
    this.inner = layers.map(({ options }, index) =>
      (options.get(tensorDegree) ?? []).map((option) => ({ index, option, seconds: option.seconds })),
    );
    this.edges = layers.map(({ predecessors, successors }) => [...predecessors, ...successors]);
  }

  /** The options of each layer in a stage. */
  listsOf(members: bigint): CostedOption[][] {
    const indices = indicesOf(members);
    const inside = new Uint8Array(this.inner.length);
    for (const index of indices) inside[index] = 1;
    const crosses = (edge: [number, number]): boolean => inside[edge[0]] === 0;
    return indices.map((index) => {
      const edges = at(this.edges, index);
      if (!edges.some(crosses)) return at(this.inner, index);
      const crossing = edges.filter(crosses);
      return at(this.inner, index).map(({ option }) => {
        let total = 0;
        for (const [neighbour, bytes] of crossing) total += bytes + (option.syncBytes.get(neighbour) ?? 0);
        return { index, option, seconds: option.seconds + (2 * total) / this.limits.bytesPerSecond };
      });
    });
  }
}
