import type { Span } from "../distributed/reshard/placement.js";
import {
  attentionGroupsPerNode,
  attentionTpSizeOf,
  cpSizeOf,
  type ParallelConfig,
  type ParallelLayout,
  parallelLayouts,
} from "../model/layouts.js";
import type { Arrangement } from "../protocol/unit.js";
import { systemClock } from "../support/clock.js";
import { at, range } from "../support/collections.js";
import type { BuiltinOptions, ModelInfo } from "./config.js";
import { EngineCore, type NodeResources } from "./core.js";
import { networkOf, type UnitPeers } from "./executor/peers.js";
import { WorkerPool } from "./executor/worker-pool.js";
import { MemoryMap, type WeightRegion } from "./memory/memory-map.js";
import { PrefillEstimator } from "./profiling/prefill-estimator.js";
import type { Timings } from "./profiling/timings.js";
import { AttentionGroup } from "./scheduler/attention-group.js";
import { PagePool } from "./scheduler/page-pool.js";
import { Scheduler } from "./scheduler/scheduler.js";
import { tokensNeeded } from "./scheduler/sequence.js";
import type { GroupScope, RankAssignment } from "./worker/context.js";

/** A node's workers, scheduler and memory, from a load or a join until the node fails or leaves its unit. */
export class EngineNode implements NodeResources {
  readonly memory: MemoryMap;
  readonly workers: WorkerPool;
  readonly prefill: PrefillEstimator;
  readonly scheduler = new Scheduler(systemClock);
  /** Absent while the node holds no weights. */
  core: EngineCore | undefined;
  private readonly closing = new AbortController();

  constructor(
    readonly options: BuiltinOptions,
    readonly model: ModelInfo,
    readonly peers: UnitPeers,
    readonly timings: Timings,
    readonly failed: (error: unknown) => void,
  ) {
    const { self, devices, settings, log } = options;
    this.memory = new MemoryMap(model, devices, settings);
    this.prefill = new PrefillEstimator(model, settings);
    this.workers = new WorkerPool({
      instance: self.instance,
      devices,
      worker: { model, arenaBytes: this.memory.bytes, timeoutMs: settings.collectiveTimeoutMs },
      network: networkOf(options),
      log,
      lost: failed,
    });
  }

  get closed(): AbortSignal {
    return this.closing.signal;
  }

  /** The greatest length that one of the scheduler's sequences must be able to reach. */
  get longestSequenceTokens(): number {
    const needed = this.scheduler.sequences.reduce((most, sequence) => Math.max(most, tokensNeeded(sequence)), 0);
    return Math.min(needed, this.core?.maxSequenceTokens ?? 0);
  }

  parallelConfigOf({ layout, members }: Arrangement): ParallelConfig {
    return { ...this.model.tuning, layout, nodes: members.length, devices: this.options.devices };
  }

  /** The layouts of a unit of this size that leave room for KV. */
  layoutsThatFit(parallel: ParallelConfig): ParallelLayout[] {
    return parallelLayouts.filter((layout) => this.memory.kvTokens({ ...parallel, layout }) > 0);
  }

  /** The longest sequence that a layout allows. Outside `cp`, it must also fit the layout that a switch may bring. */
  sequenceTokens(parallel: ParallelConfig): number {
    const kvTokens = (layout: ParallelLayout): number => this.memory.kvTokens({ ...parallel, layout });
    const onOneNode = this.layoutsThatFit(parallel).filter((layout) => layout !== "cp");
    const capacities = cpSizeOf(parallel) > 1 ? [kvTokens("cp") * parallel.nodes] : onOneNode.map(kvTokens);
    return Math.min(this.model.config.contextLength, ...capacities);
  }

  /** Whether a sequence is too long for the current layout, but would fit in `cp`. */
  needsCp(tokens: number): boolean {
    const { core } = this;
    if (!core || core.parallel.layout === "cp") return false;
    return tokens > core.maxSequenceTokens && tokens <= this.sequenceTokens({ ...core.parallel, layout: "cp" });
  }

  /** For how many nodes this one schedules. In `cp` the first member schedules for all, and the others for none. */
  scheduledNodes(arrangement: Arrangement): number {
    const nodes = cpSizeOf(this.parallelConfigOf(arrangement));
    return nodes === 1 || at(arrangement.members, 0).instance === this.options.self.instance ? nodes : 0;
  }

  assignmentFor(scope: GroupScope, to: Arrangement, region: WeightRegion, maxStepTokens: number): RankAssignment {
    const instances = to.members.map(({ instance }) => instance);
    const stageOffsets = this.memory.stageOffsets(region);
    return { scope, parallel: region.parallel, instances, stageOffsets, maxStepTokens };
  }

  async load(modelPath: string, scope: GroupScope, arrangement: Arrangement, maxStepTokens: number): Promise<void> {
    const region: WeightRegion = { parallel: this.parallelConfigOf(arrangement), end: "low" };
    this.memory.assertFits(region.parallel);
    const assignment = this.assignmentFor(scope, arrangement, region, maxStepTokens);
    await this.workers.call("load", () => [modelPath, assignment]);
    this.scheduler.groups = this.newGroups(region.parallel, [], arrangement);
    this.serve(scope, arrangement, region);
  }

  /** Creates empty attention groups, whose pages lie outside `taken`. */
  newGroups(parallel: ParallelConfig, taken: Span[], arrangement: Arrangement): AttentionGroup[] {
    const { maxSequences, maxBatchTokens, prefixCache } = this.options.settings;
    const nodes = this.scheduledNodes(arrangement);
    const ranks = attentionTpSizeOf(parallel) * nodes;
    const options = { sequences: maxSequences * ranks, batchTokens: maxBatchTokens * ranks, nodes, prefixCache };
    const pages = this.memory.pagesOutside(parallel, taken);
    return range(nodes > 0 ? attentionGroupsPerNode(parallel) : 0).map(
      () => new AttentionGroup(new PagePool(pages), options),
    );
  }

  /** Starts the step loop. The workers and the scheduler must be in this arrangement already. */
  serve(scope: GroupScope, arrangement: Arrangement, region: WeightRegion): void {
    this.core = new EngineCore(this, scope, arrangement, region, this.sequenceTokens(region.parallel));
    this.core.resume();
  }

  async close(cause: unknown = new Error("the engine has stopped")): Promise<void> {
    this.closing.abort(cause);
    await Promise.all([this.core?.close(), this.workers.close()]);
  }
}
