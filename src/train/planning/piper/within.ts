import { at } from "../../../support/collections.js";
import type { Downset } from "./lattice.js";
import type { Pipeline, Stage } from "./problem.js";
import type { StageCost } from "./stage-cost.js";
import type { StageSpace } from "./stage-space.js";

/** Keeps rounding in the floors, which are differences of long sums, from ruling out a stage that just fits. */
const slack = 1 + 1e-9;

/** Stages for all layers outside some downset. Fewer devices and fewer replicas are both better for what precedes. */
interface Tail {
  devices: number;
  /** The sum of the data degrees, which sets how many micro-batches an earlier stage keeps in flight. */
  replicas: number;
  first?: { cost: StageCost; dataDegree: number; rest: Tail };
}

/**
 * Piper's dynamic program over downsets, asked whether every stage can run in `seconds`. The paper's table has an
 * entry for each count of devices and of replicas. Under a time limit, only the few tails that no other beats on both
 * counts matter, and only those that leave enough devices for the layers before them.
 */
export function pipelineWithin(space: StageSpace, seconds: number): Pipeline | undefined {
  const fronts: Tail[][] = space.downsets.map(() => []);
  fronts[space.whole.id] = [{ devices: 0, replicas: 0 }];
  for (const upper of space.downsets.toReversed()) {
    const tails = at(fronts, upper.id);
    if (tails.length === 0) continue;
    const spareDevices = space.limits.devices - Math.min(...tails.map(({ devices }) => devices));
    for (const lower of space.cutsBelow(upper, spareDevices * seconds * slack)) {
      const extension = new Extension(space, upper, lower, seconds, at(fronts, lower.id));
      for (const slot of space.tensorDegrees.keys()) extension.extend(tails, slot);
    }
  }
  const [leanest] = at(fronts, 0).sort((a, b) => a.devices - b.devices);
  return leanest && pipelineOf(leanest);
}

/** Puts the stage between two downsets in front of tails. */
class Extension {
  private readonly maxDevices: number;
  private readonly maxReplicas: number;

  constructor(
    private readonly space: StageSpace,
    private readonly upper: Downset,
    private readonly lower: Downset,
    private readonly seconds: number,
    private readonly front: Tail[],
  ) {
    const before = space.floor(lower);
    const needed = (work: number): number => (lower.id === 0 ? 0 : Math.max(1, Math.ceil(work / (seconds * slack))));
    this.maxDevices = space.limits.devices - needed(before.deviceSeconds);
    this.maxReplicas = space.limits.microBatches - needed(before.seconds);
  }

  /** For each tail it takes the least data degree that works, since a larger one could only make a worse tail. */
  extend(tails: Tail[], slot: number): void {
    const { space, upper, lower, seconds } = this;
    const work = at(space.floor(upper).secondsByDegree, slot) - at(space.floor(lower).secondsByDegree, slot);
    const tensorDegree = at(space.tensorDegrees, slot);
    const { dataDegrees } = space;
    const least = dataDegrees.findIndex((degree) => degree * seconds * slack >= work);
    for (const rest of least < 0 ? [] : tails) {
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

  private keep(tail: Tail): void {
    const unbeaten = this.front.filter(({ devices, replicas }) => devices < tail.devices || replicas < tail.replicas);
    this.front.splice(0, this.front.length, ...unbeaten, tail);
  }
}

function pipelineOf(tail: Tail): Pipeline {
  const stages: Stage[] = [];
  for (let link = tail.first; link; link = link.rest.first) {
    stages.push(link.cost.stage(link.dataDegree, link.rest.replicas));
  }
  return { seconds: Math.max(...stages.map(({ seconds }) => seconds)), stages };
}
