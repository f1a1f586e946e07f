import { at, range, sumOf } from "../../../../support/collections.js";
import { type Downset, downsetsOf, indicesOf } from "./downsets.js";
import type { LayerOption, PiperLayer, PiperLimits, PiperPipeline, PiperStage } from "./problem.js";
import { LayerCosts, StageCost } from "./stage-cost.js";

/** Plans whose times differ by less than this fraction count as equal. */
const tolerance = 1e-11;

/**
 * The pipeline whose slowest stage is fastest, or nothing if none fits: Piper (Tarnawski et al., NeurIPS 2021).
 * A time limit near the optimum prunes best, so the search climbs from a lower bound before it bisects.
 */
export function planPipeline(layers: PiperLayer[], limits: PiperLimits): PiperPipeline | undefined {
  const space = new StageSpace(layers, limits);
  const { seconds, deviceSeconds } = space.lowerBound(space.whole);
  let tooFast = Math.max(deviceSeconds / limits.devices, seconds / limits.microBatches);
  let best: PiperPipeline | undefined;
  for (const margin of [0.02, 0.08, 0.3, 1, Number.POSITIVE_INFINITY]) {
    const limit = tooFast * (1 + margin) || margin;
    best = pipelineWithin(space, limit);
    if (best) break;
    tooFast = limit;
  }
  // A plan that is found is often faster than was asked, so every third query is whether any beats the best.
  for (let round = 1; best && best.seconds * (1 - tolerance) > tooFast; round++) {
    const limit = round % 3 === 0 ? best.seconds * (1 - tolerance) : (tooFast + best.seconds) / 2;
    const found = pipelineWithin(space, limit);
    if (found) best = found;
    else tooFast = limit;
  }
  return best;
}

/** Keeps rounding in the bounds, which are differences of long sums, from ruling out a stage that just fits. */
const slack = 1 + 1e-9;

/**
 * The last stages of a pipeline, which cover all layers outside some downset. Using fewer devices and fewer replicas
 * both leave more for the stages before.
 */
interface PipelineSuffix {
  devices: number;
  /** The sum of the data degrees, which sets how many micro-batches an earlier stage keeps in flight. */
  replicas: number;
  first?: { cost: StageCost; dataDegree: number; rest: PipelineSuffix };
}

/**
 * Piper's dynamic program over downsets, asked whether every stage can run in `seconds`. The paper's table has an
 * entry for each count of devices and of replicas. Under a time limit, only the few suffixes that no other beats on both
 * counts matter, and only those that leave enough devices for the layers before them.
 */
function pipelineWithin(space: StageSpace, seconds: number): PiperPipeline | undefined {
  const fronts: PipelineSuffix[][] = space.downsets.map(() => []);
  fronts[space.whole.id] = [{ devices: 0, replicas: 0 }];
  for (const upper of space.downsets.toReversed()) {
    const suffixes = at(fronts, upper.id);
    if (suffixes.length === 0) continue;
    const spareDevices = space.limits.devices - Math.min(...suffixes.map(({ devices }) => devices));
    for (const lower of space.cutsBelow(upper, spareDevices * seconds * slack)) {
      const extender = new SuffixExtender(space, upper, lower, seconds, at(fronts, lower.id));
      for (const slot of space.tensorDegrees.keys()) extender.extend(suffixes, slot);
    }
  }
  const [leanest] = at(fronts, 0).sort((a, b) => a.devices - b.devices);
  return leanest && pipelineOf(leanest);
}

/** Puts the stage between two downsets in front of suffixes. */
class SuffixExtender {
  private readonly maxDevices: number;
  private readonly maxReplicas: number;

  constructor(
    private readonly space: StageSpace,
    private readonly upper: Downset,
    private readonly lower: Downset,
    private readonly seconds: number,
    private readonly front: PipelineSuffix[],
  ) {
    const before = space.lowerBound(lower);
    const needed = (work: number): number => (lower.id === 0 ? 0 : Math.max(1, Math.ceil(work / (seconds * slack))));
    this.maxDevices = space.limits.devices - needed(before.deviceSeconds);
    this.maxReplicas = space.limits.microBatches - needed(before.seconds);
  }

  /** For each suffix it takes the least data degree that works, since a larger one could only make a worse suffix. */
  extend(suffixes: PipelineSuffix[], slot: number): void {
    const { space, upper, lower, seconds } = this;
    const work = at(space.lowerBound(upper).secondsByDegree, slot) - at(space.lowerBound(lower).secondsByDegree, slot);
    const tensorDegree = at(space.tensorDegrees, slot);
    const { dataDegrees } = space;
    const least = dataDegrees.findIndex((degree) => degree * seconds * slack >= work);
    for (const rest of least < 0 ? [] : suffixes) {
      for (let index = least; index < dataDegrees.length; index++) {
        const dataDegree = dataDegrees[index] as number;
        const devices = rest.devices + dataDegree * tensorDegree;
        const replicas = rest.replicas + dataDegree;
        if (!this.wouldKeep(devices, replicas)) break;
        const cost = space.cost(upper, lower, slot);
        if (!cost.meets(seconds, dataDegree, rest.replicas)) continue;
        this.keep({ devices, replicas, first: { cost, dataDegree, rest } });
        break;
      }
    }
  }

  private wouldKeep(devices: number, replicas: number): boolean {
    if (devices > this.maxDevices || replicas > this.maxReplicas) return false;
    for (const other of this.front) {
      if (other.devices <= devices && other.replicas <= replicas) return false;
    }
    return true;
  }

  private keep(suffix: PipelineSuffix): void {
    const unbeaten = this.front.filter((other) => other.devices < suffix.devices || other.replicas < suffix.replicas);
    this.front.splice(0, this.front.length, ...unbeaten, suffix);
  }
}

function pipelineOf(suffix: PipelineSuffix): PiperPipeline {
  const stages: PiperStage[] = [];
  for (let link = suffix.first; link; link = link.rest.first) {
    stages.push(link.cost.stage(link.dataDegree, link.rest.replicas));
  }
  return { seconds: Math.max(...stages.map(({ seconds }) => seconds)), stages };
}

/** Stage costs are cached from one time limit to the next, up to this many. */
const maxCachedCosts = 20_000;

/** The least time and memory that a downset's layers need. The difference of two bounds the stage between them. */
interface LowerBound {
  seconds: number;
  deviceSeconds: number;
  bytes: number;
  /** `seconds` at each of the tensor degrees. A layer that lacks a degree adds nothing to it. */
  secondsByDegree: number[];
}

/** The stages that a graph can be cut into. */
class StageSpace {
  readonly downsets: Downset[];
  readonly tensorDegrees: number[];
  readonly dataDegrees: number[];
  private readonly lowerBounds: LowerBound[];
  private readonly costs = new Map<number, StageCost>();
  private readonly layerCosts: LayerCosts[];

  constructor(
    layers: PiperLayer[],
    readonly limits: PiperLimits,
  ) {
    const { devices, microBatches } = limits;
    const degrees = new Set(layers.flatMap(({ options }) => [...options.keys()]));
    this.tensorDegrees = [...degrees].filter((degree) => degree <= devices).sort((a, b) => a - b);
    this.dataDegrees = range(Math.min(devices, microBatches) + 1).filter((degree) => microBatches % degree === 0);
    this.layerCosts = this.tensorDegrees.map((degree) => new LayerCosts(layers, degree, limits));
    this.downsets = downsetsOf(layers);
    const own = layers.map((layer) => this.lowerBoundOfLayer(layer));
    this.lowerBounds = this.downsets.map(({ members }) => {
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

  lowerBound({ id }: Downset): LowerBound {
    return at(this.lowerBounds, id);
  }

  /** The layers of `upper` that are not in `lower`, at the tensor degree in `slot`. */
  cost(upper: Downset, lower: Downset, slot: number): StageCost {
    const key = (upper.id * this.downsets.length + lower.id) * this.tensorDegrees.length + slot;
    let cost = this.costs.get(key);
    if (!cost) {
      if (this.costs.size >= maxCachedCosts) this.costs.clear();
      cost = new StageCost(at(this.layerCosts, slot), upper.members & ~lower.members);
      this.costs.set(key, cost);
    }
    return cost;
  }

  /** The downsets within `upper` that leave a stage which one device's memory and `deviceSeconds` might cover. */
  cutsBelow(upper: Downset, deviceSeconds: number): Set<Downset> {
    const top = this.lowerBound(upper);
    const cuts = new Set([upper]);
    for (const { below } of cuts) {
      for (const lower of below) {
        const bottom = this.lowerBound(lower);
        const tooLarge = (top.bytes - bottom.bytes) * (1 - 1e-12) > this.limits.memoryBytes;
        if (!tooLarge && top.deviceSeconds - bottom.deviceSeconds <= deviceSeconds) cuts.add(lower);
      }
    }
    cuts.delete(upper);
    return cuts;
  }

  private lowerBoundOfLayer({ options }: PiperLayer): LowerBound {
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
