import type { Address } from "../../collective/types.js";
import type { Grid, KvRun, SeatedGrid } from "../../parallel/layouts.js";
import type { Deal } from "../../parallel/ring/deal.js";
import { range } from "../../support/collections.js";

/** Names the groups of one arrangement. Calibration passes through several `round`s within one epoch. */
export interface Term {
  epoch: number;
  round: number;
}

export function flowOf({ epoch, round }: Term, purpose: string): { epoch: number; flow: string } {
  return { epoch, flow: `${purpose}-${round}` };
}

export function ranksOf(instances: string[], devices: number): Address[] {
  return instances.flatMap((instance) => range(devices).map((device) => ({ instance, device })));
}

/** What a rank is to serve. */
export interface Post {
  term: Term;
  grid: Grid;
  instances: string[];
  stageOffsets: number[];
  /** The most tokens that any rank of the unit puts in a step. */
  maxStepTokens: number;
}

export interface SwitchOrder {
  term: Term;
  /** The members of either side. Seats are indexes into these. */
  instances: string[];
  from: SeatedGrid;
  to: SeatedGrid;
  /** Absent on a node that leaves. */
  post?: Post;
  inPlace: boolean;
  /** Both layouts have the same shards, which stay where they are. */
  keepsWeights: boolean;
  /** Where the old stages go before an in-place conversion. */
  slideTo?: number[];
}

/** Where a run is on one side of a switch. In `cp` the leader is its holder, and the deals say on which nodes it lies. */
export interface RunPlace {
  holders: KvRun["holders"];
  deals: Deal[];
}

/** The KV of the positions from `start` to `end` of some sequences. */
export interface MovingRun {
  id: string;
  start: number;
  end: number;
  from: RunPlace;
  to: RunPlace;
}

/**
 * The KV that a commit moves. Runs are the unit's; pages are those of the rank's own attention group. A run's old
 * pages start with the first of its sequence, and its new ones with its own first.
 */
export interface KvOrder {
  runs: MovingRun[];
  oldPages: Map<string, number[]>;
  newPages: Map<string, number[]>;
}

/** Payload bytes that a rank received during a switch. */
export interface Received {
  weightBytesBetweenNodes: number;
  weightBytesWithinNode: number;
  kvBytes: number;
}
