import { createHash } from "node:crypto";
import type { Communicator, ProcessGroup, ProcessGroupOptions } from "../../distributed/collective/types.js";
import { at, range } from "../../support/collections.js";
import { type StagePlan, type TrainingPlan, worldSizeOf } from "./plan.js";

export type ParallelStateOptions = Omit<ProcessGroupOptions, "name" | "bulk">;

/** One rank's place in a plan, and its groups. */
export class ParallelState {
  readonly world: ProcessGroup;
  readonly stage: number;
  readonly replica: number;
  readonly slice: number;
  /** The ranks of this replica. */
  readonly slices: ProcessGroup;
  /** The ranks that hold this slice, one in each replica of the stage. */
  readonly replicas: ProcessGroup;
  private readonly groups = new Map<string, ProcessGroup>();

  constructor(
    readonly plan: TrainingPlan,
    private readonly endpoint: Communicator,
    private readonly options: ParallelStateOptions,
  ) {
    this.world = this.channel("world");
    const { rank } = this.world;
    this.stage = plan.stages.findIndex((_, stage) => rank < this.firstRankOf(stage + 1));
    const { dataDegree, tensorDegree } = this.stagePlan;
    this.replica = Math.floor((rank - this.firstRankOf(this.stage)) / tensorDegree);
    this.slice = (rank - this.firstRankOf(this.stage)) % tensorDegree;
    this.slices = this.among(range(tensorDegree));
    const peers = range(dataDegree).map((replica) => at(this.ranksFor(this.stage, replica), this.slice));
    this.replicas = this.group("replicas", peers);
  }

  get stagePlan(): StagePlan {
    return at(this.plan.stages, this.stage);
  }

  get lastStage(): number {
    return this.plan.stages.length - 1;
  }

  /** The ranks of the stage's replica that takes a micro-batch. */
  ranksFor(stage: number, microBatch: number): number[] {
    const { dataDegree, tensorDegree } = at(this.plan.stages, stage);
    return range(tensorDegree).map(
      (slice) => this.firstRankOf(stage) + (microBatch % dataDegree) * tensorDegree + slice,
    );
  }

  /** Some slices of this replica, this one among them. */
  among(slices: readonly number[]): ProcessGroup {
    const ranks = this.ranksFor(this.stage, this.replica);
    return this.group(
      "slices",
      slices.map((slice) => at(ranks, slice)),
    );
  }

  /** All ranks, for messages that keep an order of their own. */
  channel(name: string): ProcessGroup {
    return this.group(name, range(worldSizeOf(this.plan)));
  }

  private firstRankOf(stage: number): number {
    return worldSizeOf({ stages: this.plan.stages.slice(0, stage) });
  }

  private group(name: string, ranks: number[]): ProcessGroup {
    const key = `${name} ${ranks.join()}`;
    // Every frame carries its flow's name, so that is kept short.
    const id = `${name}-${createHash("sha256").update(key).digest("hex").slice(0, 8)}`;
    const group =
      this.groups.get(key) ??
      this.endpoint.newGroup({ ...this.options, name: id, ranks: ranks.map((rank) => at(this.options.ranks, rank)) });
    this.groups.set(key, group);
    return group;
  }
}
