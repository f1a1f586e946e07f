import { at } from "../../../support/collections.js";
import { indicesOf } from "./lattice.js";
import type { Layer, LayerOption, Limits } from "./problem.js";

export interface Priced {
  index: number;
  option: LayerOption;
  /** The option's time, with that of its edges that enter or leave the stage. */
  seconds: number;
}

/** The layers' options at one tensor degree, as they cost within a stage. */
export class Pricing {
  /** The price of memory in the latest knapsack. The next question is mostly about a similar stage. */
  secondsPerByte = 0;
  /** For layers with no edge that crosses. They are most of any large stage, so all stages share these. */
  private readonly inner: Priced[][];
  private readonly edges: [neighbour: number, bytes: number][][];

  constructor(
    layers: Layer[],
    readonly tensorDegree: number,
    readonly limits: Limits,
  ) {
    this.inner = layers.map(({ options }, index) =>
      (options.get(tensorDegree) ?? []).map((option) => ({ index, option, seconds: option.seconds })),
    );
    this.edges = layers.map(({ predecessors, successors }) => [...predecessors, ...successors]);
  }

  /** A list for each layer of a stage. */
  listsOf(members: bigint): Priced[][] {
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
