import type { RankAddress } from "../../distributed/collective/types.js";
import type { TokenSharding } from "../../distributed/ring/token-sharding.js";
import type { KvRun, MappedParallelConfig, ParallelConfig } from "../../model/layouts.js";
import { range } from "../../support/collections.js";

/** Names the groups of one arrangement. Calibration passes through several `round`s within one epoch. */
export interface GroupScope {
  epoch: number;
  attempt: number;
}

export function flowOf({ epoch, attempt: round }: GroupScope, purpose: string): { epoch: number; name: string } {
  return { epoch, name: `${purpose}-${round}` };
}

export function rankAddresses(instances: string[], devices: number): RankAddress[] {
  return instances.flatMap((instance) => range(devices).map((device) => ({ instance, device })));
}

/** What a rank is to serve. */
export interface RankAssignment {
  scope: GroupScope;
  grid: ParallelConfig;
  instances: string[];
  stageOffsets: number[];
  /** The most tokens that any rank of the unit puts in a step. */
  maxStepTokens: number;
}

export interface RankSwitchPlan {
  scope: GroupScope;
  /** The members of either side. Seats are indexes into these. */
  instances: string[];
  from: MappedParallelConfig;
  to: MappedParallelConfig;
  /** Absent on a node that leaves. */
  assignment?: RankAssignment;
  inPlace: boolean;
  /** Both layouts have the same shards, which stay where they are. */
  keepsWeights: boolean;
  /** Where the old stages go before an in-place conversion. */
  slideTo?: number[];
}

/** Where a run is on one side of a switch. In `cp` the leader is its holder, and the deals say on which nodes it lies. */
export interface RunLocation {
  holders: KvRun["holders"];
  deals: TokenSharding[];
}

/** The KV of the positions from `start` to `end` of some sequences. */
export interface MovingRun {
  id: string;
  start: number;
  end: number;
  from: RunLocation;
  to: RunLocation;
}

/**
 * The KV that a commit moves. Runs are the unit's; pages are those of the rank's own attention group. A run's old
 * pages start with the first of its sequence, and its new ones with its own first.
 */
export interface KvTransferPlan {
  runs: MovingRun[];
  oldPages: Map<string, number[]>;
  newPages: Map<string, number[]>;
}

/** Payload bytes that a rank received during a switch. */
export interface ReceivedBytes {
  weightBytesBetweenNodes: number;
  weightBytesWithinNode: number;
  kvBytes: number;
}
