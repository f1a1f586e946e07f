import { at, range, sumOf } from "../../../support/collections.js";
import { type Downset, downsetsOf, indicesOf } from "./lattice.js";
import { Pricing } from "./pricing.js";
import type { Layer, LayerOption, Limits } from "./problem.js";
import { StageCost } from "./stage-cost.js";

/** Stage costs are remembered from one time limit to the next, up to this many. */
const maxRemembered = 20_000;

/** Sums over a downset of each layer's least need. The difference of two bounds any stage between them from below. */
export interface Floor {
  seconds: number;
  deviceSeconds: number;
  bytes: number;
  /** `seconds` at each of the tensor degrees. A layer that lacks a degree adds nothing to it. */
  secondsByDegree: number[];
}

/** The stages that a graph can be cut into. */
export class StageSpace {
  readonly downsets: Downset[];
  readonly tensorDegrees: number[];
  readonly dataDegrees: number[];
  private readonly floors: Floor[];
  private readonly costs = new Map<number, StageCost>();
  private readonly pricings: Pricing[];

  constructor(
    layers: Layer[],
    readonly limits: Limits,
  ) {
    const { devices, microBatches } = limits;
    const degrees = new Set(layers.flatMap(({ options }) => [...options.keys()]));
    this.tensorDegrees = [...degrees].filter((degree) => degree <= devices).sort((a, b) => a - b);
    this.dataDegrees = range(Math.min(devices, microBatches) + 1).filter((degree) => microBatches % degree === 0);
    this.pricings = this.tensorDegrees.map((degree) => new Pricing(layers, degree, limits));
    this.downsets = downsetsOf(layers);
    const own = layers.map((layer) => this.floorOfLayer(layer));
    this.floors = this.downsets.map(({ members }) => {
      const parts = indicesOf(members).map((index) => at(own, index));
      return {
        seconds: sumOf(parts, ({ seconds }) => seconds),
        deviceSeconds: sumOf(parts, ({ deviceSeconds }) => deviceSeconds),
        bytes: sumOf(parts, ({ bytes }) => bytes),
        secondsByDegree: this.tensorDegrees.map((_, slot) => sumOf(parts, (part) => at(part.secondsByDegree, slot))),
      };
    });
  }

  get whole(): Downset {
    return at(this.downsets, this.downsets.length - 1);
  }

  floor({ id }: Downset): Floor {
    return at(this.floors, id);
  }

  /** The layers of `upper` that are not in `lower`, at the tensor degree in `slot`. */
  cost(upper: Downset, lower: Downset, slot: number): StageCost {
    const key = (upper.id * this.downsets.length + lower.id) * this.tensorDegrees.length + slot;
    let cost = this.costs.get(key);
    if (!cost) {
      if (this.costs.size >= maxRemembered) this.costs.clear();
      cost = new StageCost(at(this.pricings, slot), upper.members & ~lower.members);
      this.costs.set(key, cost);
    }
    return cost;
  }

  /** The downsets within `upper` that leave a stage which one device's memory and `deviceSeconds` might cover. */
  cutsBelow(upper: Downset, deviceSeconds: number): Set<Downset> {
    const top = this.floor(upper);
    const cuts = new Set([upper]);
    for (const { below } of cuts) {
      for (const lower of below) {
        const bottom = this.floor(lower);
        const tooLarge = (top.bytes - bottom.bytes) * (1 - 1e-12) > this.limits.memoryBytes;
        if (!tooLarge && top.deviceSeconds - bottom.deviceSeconds <= deviceSeconds) cuts.add(lower);
      }
    }
    cuts.delete(upper);
    return cuts;
  }

  private floorOfLayer({ options }: Layer): Floor {
    const least = (degrees: number[], value: (option: LayerOption, degree: number) => number): number => {
      const values = degrees.flatMap((degree) => (options.get(degree) ?? []).map((option) => value(option, degree)));
      return values.length > 0 ? Math.min(...values) : 0;
    };
    return {
      seconds: least(this.tensorDegrees, ({ seconds }) => seconds),
      deviceSeconds: least(this.tensorDegrees, ({ seconds }, degree) => seconds * degree),
      bytes: least(this.tensorDegrees, ({ stashBytes, fixedBytes }) => stashBytes + fixedBytes),
      secondsByDegree: this.tensorDegrees.map((degree) => least([degree], ({ seconds }) => seconds)),
    };
  }
}
