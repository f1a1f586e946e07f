import type { ProcessGroup } from "../distributed/collective/types.js";
import type { Span } from "../distributed/reshard/placement.js";
import {
  attentionGroupsPerNode,
  attentionTpSizeOf,
  cpSizeOf,
  epSizeOf,
  type ParallelConfig,
  type ParallelLayout,
  parallelLayouts,
} from "../model/layouts.js";
import type { Arrangement } from "../protocol/unit.js";
import { unlessAborted } from "../support/async.js";
import { systemClock } from "../support/clock.js";
import { at, range } from "../support/collections.js";
import type { BuiltinOptions, ModelInfo } from "./config.js";
import { EngineCore } from "./core.js";
import { KvReservations } from "./executor/cp-coordinator.js";
import { networkOf, type UnitPeers } from "./executor/peers.js";
import { WorkerPool } from "./executor/worker-pool.js";
import { MemoryMap, type WeightRegion } from "./memory/memory-map.js";
import { PrefillEstimator } from "./profiling/prefill-estimator.js";
import type { Timings } from "./profiling/timings.js";
import { AttentionGroup } from "./scheduler/attention-group.js";
import { PagePool } from "./scheduler/page-pool.js";
import { Scheduler } from "./scheduler/scheduler.js";
import { pageTokens } from "./scheduler/sequence.js";
import type { GroupScope, RankAssignment } from "./worker/assignment.js";

export interface Serving {
  arrangement: Arrangement;
  region: WeightRegion;
  stepper: EngineCore;
  maxSequenceTokens: number;
  /** In `cp` on several nodes. */
  claims?: KvReservations;
}

/** A node's ranks and sequences, from a load or a join until it fails or leaves. */
export class EngineNode {
  readonly memory: MemoryMap;
  readonly workers: WorkerPool;
  readonly prefill: PrefillEstimator;
  readonly scheduler = new Scheduler(systemClock);
  serving: Serving | undefined;
  private readonly closing = new AbortController();

  constructor(
    readonly options: BuiltinOptions,
    readonly model: ModelInfo,
    readonly peers: UnitPeers,
    readonly timings: Timings,
    private readonly failed: (error: unknown) => void,
  ) {
    const { self, devices, settings, log } = options;
    this.memory = new MemoryMap(model, devices, settings);
    this.prefill = new PrefillEstimator(model, settings);
    this.workers = new WorkerPool({
      instance: self.instance,
      devices,
      rank: { model, arenaBytes: this.memory.bytes, timeoutMs: settings.collectiveTimeoutMs },
      network: networkOf(options),
      log,
      lost: failed,
    });
  }

  get closed(): AbortSignal {
    return this.closing.signal;
  }

  gridOf({ layout, members }: Arrangement): ParallelConfig {
    return { ...this.model.tuning, layout, nodes: members.length, devices: this.options.devices };
  }

  /** The layouts of a unit of this size that leave room for KV. */
  layoutsThatFit(grid: ParallelConfig): ParallelLayout[] {
    return parallelLayouts.filter((layout) => this.memory.kvTokens({ ...grid, layout }) > 0);
  }

  /** The longest sequence in a layout. One that is not on a ring must fit whichever of the others a switch brings. */
  sequenceTokens(grid: ParallelConfig): number {
    const kvTokens = (layout: ParallelLayout): number => this.memory.kvTokens({ ...grid, layout });
    const onOneNode = this.layoutsThatFit(grid).filter((layout) => layout !== "cp");
    const capacities = cpSizeOf(grid) > 1 ? [kvTokens("cp") * grid.nodes] : onOneNode.map(kvTokens);
    return Math.min(this.model.config.contextLength, ...capacities);
  }

  /** Whether a sequence is too long for the layout that serves, and would fit in `cp`. */
  needsCp(tokens: number): boolean {
    if (!this.serving || this.serving.region.grid.layout === "cp") return false;
    const { region: site, maxSequenceTokens } = this.serving;
    return tokens > maxSequenceTokens && tokens <= this.sequenceTokens({ ...site.grid, layout: "cp" });
  }

  /** The nodes whose sequences this one schedules. The first member of a `cp` unit has those of all. */
  scheduledNodes(arrangement: Arrangement): number {
    const nodes = cpSizeOf(this.gridOf(arrangement));
    return nodes === 1 || at(arrangement.members, 0).instance === this.options.self.instance ? nodes : 0;
  }

  assignmentFor(term: GroupScope, { members }: Arrangement, site: WeightRegion, maxStepTokens: number): RankAssignment {
    const instances = members.map(({ instance }) => instance);
    return { scope: term, grid: site.grid, instances, stageOffsets: this.memory.stageOffsets(site), maxStepTokens };
  }

  async load(modelPath: string, term: GroupScope, arrangement: Arrangement, maxStepTokens: number): Promise<void> {
    const site: WeightRegion = { grid: this.gridOf(arrangement), end: "low" };
    this.memory.assertFits(site.grid);
    const post = this.assignmentFor(term, arrangement, site, maxStepTokens);
    await this.workers.call("load", () => [modelPath, post]);
    this.scheduler.groups = this.newGroups(site.grid, [], arrangement);
    this.serve(term, arrangement, site);
  }

  /** Empty attention groups, whose pages avoid `taken`. */
  newGroups(grid: ParallelConfig, taken: Span[], arrangement = this.serving?.arrangement): AttentionGroup[] {
    const { maxSequences, maxBatchTokens, prefixCache } = this.options.settings;
    const nodes = arrangement ? this.scheduledNodes(arrangement) : 1;
    const ranks = attentionTpSizeOf(grid) * nodes;
    const options = { sequences: maxSequences * ranks, batchTokens: maxBatchTokens * ranks, nodes, prefixCache };
    const pages = this.memory.pagesOutside(grid, taken);
    return range(nodes > 0 ? attentionGroupsPerNode(grid) : 0).map(
      () => new AttentionGroup(new PagePool(pages), options),
    );
  }

  /** Starts stepping. The ranks and the scheduler must be in this arrangement already. */
  serve(term: GroupScope, arrangement: Arrangement, site: WeightRegion): void {
    const { grid } = site;
    const { model, scheduler, timings, prefill, options } = this;
    const nodes = (purpose: string): ProcessGroup => this.peers.group(term, purpose, arrangement.members);
    const claims = cpSizeOf(grid) > 1 ? new KvReservations(nodes("claims"), () => stepper.wake()) : undefined;
    const inLockstep = epSizeOf(model.config, grid) > grid.devices;
    const stepper: EngineCore = new EngineCore({
      grid,
      ranks: this.workers,
      clock: systemClock,
      nodes: inLockstep ? nodes("lockstep") : undefined,
      ring: claims && nodes("conductor"),
      ready: claims && (() => claims.settle((taken, lasting) => this.avoidOnRing(serving, taken, lasting))),
      next: () =>
        scheduler.schedule()?.map((batch) => (claims ? { ...batch, ring: prefill.ringFor(grid, batch) } : batch)),
      accept(batches, drawn) {
        const updates = scheduler.update(batches, drawn, serving.maxSequenceTokens);
        if (updates.length > 0) options.listener.tokens(updates);
      },
      // A model without experts steps node by node even in `ep`, where the batch is reported for the unit.
      decoded: (batch, ...rest) =>
        timings.decoded(grid, grid.layout === "ep" && !inLockstep ? batch * grid.nodes : batch, ...rest),
      prefilled: (batches, stepMs) => prefill.observe(grid, batches, stepMs),
      failed: this.failed,
    });
    const serving: Serving = {
      arrangement,
      region: site,
      stepper,
      claims,
      maxSequenceTokens: this.sequenceTokens(grid),
    };
    this.serving = serving;
    this.release();
  }

  /** Between two steps, moves KV out of the memory that a switch needs. */
  async reserve(taken: Span[], signal: AbortSignal): Promise<void> {
    if (!this.serving) return;
    const { stepper, region: site, claims } = this.serving;
    if (claims) return unlessAborted(claims.reserve([...taken, this.memory.pastEnd]), signal);
    const moveOut = (): Promise<unknown> => {
      signal.throwIfAborted();
      const copies = this.scheduler.confineTo(this.memory.pagesOutside(site.grid, taken));
      return this.workers.call("copyPages", (device) => [
        at(copies, Math.floor(device / attentionTpSizeOf(site.grid))),
      ]);
    };
    await unlessAborted(stepper.betweenSteps(moveOut), signal);
  }

  /** Lets KV use everything but the weights that serve, and goes on stepping. */
  release(): void {
    if (!this.serving) return;
    const { stepper, region: site, claims } = this.serving;
    const weights = this.memory.weightSpan(site);
    // What an earlier switch or weight update displaced is no cost of the next switch.
    this.scheduler.tokensDisplaced = 0;
    // If the leader is not reached, KV only stays out of more than it need.
    if (claims) claims.reserve([weights, this.memory.pastEnd]).catch(() => {});
    else for (const { pool } of this.scheduler.groups) pool.confineTo(this.memory.pagesOutside(site.grid, [weights]));
    stepper.resume();
  }

  async close(cause: unknown = new Error("the engine has stopped")): Promise<void> {
    this.closing.abort(cause);
    this.serving?.claims?.close();
    await Promise.all([this.serving?.stepper.close(), this.workers.close()]);
  }

  private async avoidOnRing(serving: Serving, taken: Span[], lasting: Span[]): Promise<void> {
    const { grid } = serving.region;
    const room = this.memory.pagesOutside(grid, lasting).length * pageTokens * grid.nodes;
    serving.maxSequenceTokens = Math.min(serving.maxSequenceTokens, room);
    const [copies = []] = this.scheduler.confineTo(this.memory.pagesOutside(grid, taken));
    if (copies.length > 0) await serving.stepper.execute([{ copies, chunks: [] }]);
  }
}
