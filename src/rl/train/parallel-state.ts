import { createHash } from "node:crypto";
import type { Communicator } from "../../distributed/collective/communicator.js";
import type { ProcessGroup, ProcessGroupOptions } from "../../distributed/collective/process-group.js";
import { at, range } from "../../support/collections.js";
import { type StagePlan, type TrainingPlan, worldSizeOf } from "./plan.js";

export type ParallelStateOptions = Omit<ProcessGroupOptions, "name" | "bulk">;

/**
 * One rank's pipeline, data and tensor-parallel coordinates and process groups, like Megatron's `parallel_state`. Each
 * stage has its own data and tensor degrees, so the ranks do not form a grid like serving's `DeviceMesh`.
 */
export class ParallelState {
  readonly world: ProcessGroup;
  /** The index of this rank's pipeline stage. */
  readonly stage: number;
  readonly dpRank: number;
  readonly tpRank: number;
  /** The ranks that hold one replica of the stage between them. */
  readonly tpGroup: ProcessGroup;
  /** The ranks with this `tpRank`, one in each replica of the stage. */
  readonly dpGroup: ProcessGroup;
  private readonly groups = new Map<string, ProcessGroup>();

  constructor(
    readonly plan: TrainingPlan,
    private readonly communicator: Communicator,
    private readonly options: ParallelStateOptions,
  ) {
    this.world = this.worldGroup("world");
    const { rank } = this.world;
    this.stage = plan.stages.findIndex((_, stage) => rank < this.firstRankOf(stage + 1));
    const { dataDegree, tensorDegree } = this.stagePlan;
    this.dpRank = Math.floor((rank - this.firstRankOf(this.stage)) / tensorDegree);
    this.tpRank = (rank - this.firstRankOf(this.stage)) % tensorDegree;
    this.tpGroup = this.tpSubgroup(range(tensorDegree));
    const peers = range(dataDegree).map((dpRank) => at(this.ranksFor(this.stage, dpRank), this.tpRank));
    this.dpGroup = this.group("replicas", peers);
  }

  get stagePlan(): StagePlan {
    return at(this.plan.stages, this.stage);
  }

  get lastStage(): number {
    return this.plan.stages.length - 1;
  }

  /** The world ranks of the replica that runs a micro-batch in a stage. */
  ranksFor(stage: number, microBatch: number): number[] {
    const { dataDegree, tensorDegree } = at(this.plan.stages, stage);
    const first = this.firstRankOf(stage) + (microBatch % dataDegree) * tensorDegree;
    return range(tensorDegree).map((tpRank) => first + tpRank);
  }

  /** A group of some ranks of `tpGroup`, which must include this one. */
  tpSubgroup(tpRanks: readonly number[]): ProcessGroup {
    const replica = this.ranksFor(this.stage, this.dpRank);
    const ranks = tpRanks.map((tpRank) => at(replica, tpRank));
    return this.group("slices", ranks);
  }

  /** A group of all ranks. Messages are ordered within a group, so each independent stream has a name of its own. */
  worldGroup(name: string): ProcessGroup {
    return this.group(name, range(worldSizeOf(this.plan)));
  }

  private firstRankOf(stage: number): number {
    return worldSizeOf({ stages: this.plan.stages.slice(0, stage) });
  }

  private group(purpose: string, ranks: number[]): ProcessGroup {
    const key = `${purpose} ${ranks.join()}`;
    // Every frame carries its group's name, so the list of ranks is hashed to keep that short.
    const name = `${purpose}-${createHash("sha256").update(key).digest("hex").slice(0, 8)}`;
    const group =
      this.groups.get(key) ??
      this.communicator.newGroup({ ...this.options, name, ranks: ranks.map((rank) => at(this.options.ranks, rank)) });
    this.groups.set(key, group);
    return group;
  }
}
