import type { ProcessGroup } from "../distributed/collective/process-group.js";
import type { Span } from "../distributed/reshard/placement.js";
import type { SampledToken } from "../kernels/index.js";
import { attentionTpSizeOf, cpSizeOf, epSizeOf, type ParallelConfig } from "../model/layouts.js";
import type { Arrangement } from "../protocol/unit.js";
import { unlessAborted } from "../support/async.js";
import { systemClock } from "../support/clock.js";
import { at, sumOf } from "../support/collections.js";
import type { BuiltinOptions, ModelInfo } from "./config.js";
import { CpCoordinator, KvReservations } from "./executor/cp-coordinator.js";
import { EpStepSync, loadOf, type StepLoad } from "./executor/ep-step-sync.js";
import type { UnitPeers } from "./executor/peers.js";
import type { WorkerPool } from "./executor/worker-pool.js";
import type { MemoryMap, WeightRegion } from "./memory/memory-map.js";
import type { PrefillEstimator } from "./profiling/prefill-estimator.js";
import type { Timings } from "./profiling/timings.js";
import { type Batch, batchForDevice, sampledByGroup } from "./scheduler/batch.js";
import type { Scheduler } from "./scheduler/scheduler.js";
import { pageTokens } from "./scheduler/sequence.js";
import type { GroupScope } from "./worker/context.js";

/** The parts of an `EngineNode` that its core uses. They outlive a switch. */
export interface NodeResources {
  options: BuiltinOptions;
  model: ModelInfo;
  scheduler: Scheduler;
  workers: WorkerPool;
  peers: UnitPeers;
  memory: MemoryMap;
  timings: Timings;
  prefill: PrefillEstimator;
  failed(error: unknown): void;
}

/** The step loop of one node in one layout. A switch closes it and starts a new one. */
export class EngineCore {
  readonly parallel: ParallelConfig;
  /** Present when experts are spread over several nodes. */
  private readonly epSync: EpStepSync | undefined;
  /** These two are present in `cp` on several nodes. */
  private readonly cpCoordinator: CpCoordinator | undefined;
  private readonly reservations: KvReservations | undefined;
  private state: "running" | "paused" | "closed" = "running";
  private steps = 0;
  private currentStep: Promise<void> | undefined;
  /** Whether `wake` was called since the last step began. */
  private woken = false;
  /** The calls of `betweenSteps` that the next step waits for. */
  private holds = 0;

  constructor(
    private readonly node: NodeResources,
    scope: GroupScope,
    readonly arrangement: Arrangement,
    readonly region: WeightRegion,
    public maxSequenceTokens: number,
  ) {
    const { parallel } = region;
    this.parallel = parallel;
    // The names of these groups are part of the wire format, which pods of different releases share.
    const group = (purpose: string): ProcessGroup => node.peers.group(scope, purpose, arrangement.members);
    const wake = (): void => this.wake();
    if (epSizeOf(node.model.config, parallel) > parallel.devices) this.epSync = new EpStepSync(group("lockstep"), wake);
    if (cpSizeOf(parallel) > 1) {
      const execute = async (batch: Batch): Promise<SampledToken[]> => (await this.executeLocally([batch])).flat();
      this.cpCoordinator = new CpCoordinator(group("conductor"), execute, node.failed);
      this.reservations = new KvReservations(group("claims"), wake, (all, weights) => this.vacateOnRing(all, weights));
    }
  }

  /** Schedules a batch, runs it on the workers, and emits the sampled tokens. Returns whether anything ran. */
  private async step(): Promise<boolean> {
    const { scheduler, options } = this.node;
    this.woken = false;
    if (this.state === "running" && this.reservations && !(await this.reservations.grantPending())) return false;

    const startedAtMs = systemClock.now();
    const batches = this.state === "running" ? scheduler.schedule() : undefined;
    if (!batches) return this.dummyStep();
    const load = loadOf(batches);
    this.epSync?.announce(this.steps + 1, load);
    const sampled = await this.execute(batches);
    const updates = scheduler.update(batches, sampled, this.maxSequenceTokens);
    if (updates.length > 0) options.listener.tokens(updates);

    this.recordTiming(batches, load, systemClock.now() - startedAtMs);
    return true;
  }

  /** Runs one batch for each attention group, and returns each group's sampled tokens. */
  async execute(batches: Batch[]): Promise<SampledToken[][]> {
    if (!this.cpCoordinator) return this.executeLocally(batches);
    const { copies, chunks } = at(batches, 0);
    const ring = this.node.prefill.ringVariantFor(this.parallel, chunks);
    return [await this.cpCoordinator.execute({ copies, chunks, ring })];
  }

  /** Steps until there is no work left. Whoever adds work calls this. */
  wake(): void {
    this.woken = true;
    if (this.currentStep || this.holds > 0 || this.state === "closed") return;
    // Starting in a microtask lets all requests that arrive together share the first step.
    this.currentStep = Promise.resolve()
      .then(() => this.step())
      .then(
        (stepped) => {
          this.currentStep = undefined;
          if (stepped || this.woken) this.wake();
        },
        (error: unknown) => {
          if (this.state !== "closed") this.node.failed(error);
        },
      );
  }

  /** Runs `work` between two steps. Other `ep` nodes wait for it, so this node's sequences miss none of their steps. */
  async betweenSteps(work: () => Promise<unknown>): Promise<void> {
    this.holds++;
    try {
      await this.currentStep;
      await work();
    } finally {
      this.holds--;
      this.wake();
    }
  }

  /** Moves KV out of `taken`, the memory that a switch or a weight update needs. Serving goes on meanwhile. */
  async reserve(taken: Span[], signal: AbortSignal): Promise<void> {
    const { scheduler, workers, memory } = this.node;
    if (this.reservations) return unlessAborted(this.reservations.reserve([...taken, memory.pastEnd]), signal);
    const vacate = (): Promise<unknown> => {
      signal.throwIfAborted();
      const copies = scheduler.confineTo(memory.pagesOutside(this.parallel, taken));
      return workers.call("copyPages", (device) => [at(copies, Math.floor(device / attentionTpSizeOf(this.parallel)))]);
    };
    await unlessAborted(this.betweenSteps(vacate), signal);
  }

  /** Stops scheduling, and resolves when the current step has ended. The ranks still run other nodes' steps. */
  async pause(): Promise<void> {
    if (this.state === "running") this.state = "paused";
    await this.currentStep;
  }

  /** Undoes `reserve` and `pause`: KV may use all memory but that of the weights in service, and steps go on. */
  resume(): void {
    const { scheduler, memory } = this.node;
    const weights = memory.weightSpan(this.region);
    // Tokens that an earlier switch or weight update displaced are no cost of the next switch.
    scheduler.tokensDisplaced = 0;
    // If the leader is not reached, the only harm is that KV avoids more memory than it needs to.
    if (this.reservations) this.reservations.reserve([weights, memory.pastEnd]).catch(() => {});
    else for (const { pool } of scheduler.groups) pool.confineTo(memory.pagesOutside(this.parallel, [weights]));
    if (this.state === "paused") this.state = "running";
    this.wake();
  }

  /** Resolves when the last step has ended. */
  async close(): Promise<void> {
    this.state = "closed";
    this.epSync?.close();
    this.reservations?.close();
    await Promise.all([this.cpCoordinator?.close(), this.currentStep]);
  }

  private async executeLocally(batches: Batch[]): Promise<SampledToken[][]> {
    const { parallel, node } = this;
    const step = ++this.steps;
    const byDevice = await node.workers.call("execute", (device) => [step, batchForDevice(parallel, batches, device)]);
    return sampledByGroup(parallel, batches, byDevice);
  }

  /** In `ep`, a node with nothing to schedule still runs the steps that others begin, since they need its experts. */
  private async dummyStep(): Promise<boolean> {
    if (this.state === "closed" || !this.epSync || this.epSync.latestStep <= this.steps) return false;
    await this.executeLocally([]);
    this.epSync.takeLoads(this.steps);
    return true;
  }

  private recordTiming(batches: Batch[], own: StepLoad, stepMs: number): void {
    const { parallel, epSync, node } = this;
    const loads = [own, ...(epSync?.takeLoads(this.steps) ?? [])];
    if (loads.some(({ prefills }) => prefills)) node.prefill.observe(parallel, batches, stepMs);
    else {
      const sequences = sumOf(loads, (load) => load.sequences);
      // An `ep` timing is for the unit's batch. Nodes of a model without experts step apart, and count as equally busy.
      const batch = parallel.layout === "ep" && !epSync ? sequences * parallel.nodes : sequences;
      node.timings.decoded(parallel, batch, sumOf(loads, (load) => load.contextTokens) / sequences, stepMs);
    }
  }

  /** On the leader of a `cp` unit, moves every node's KV out of the memory that any node has reserved. */
  private async vacateOnRing(reserved: Span[], weights: Span[]): Promise<void> {
    const { parallel } = this;
    const { scheduler, memory } = this.node;
    const capacity = memory.pagesOutside(parallel, weights).length * pageTokens * parallel.nodes;
    this.maxSequenceTokens = Math.min(this.maxSequenceTokens, capacity);
    const [copies = []] = scheduler.confineTo(memory.pagesOutside(parallel, reserved));
    if (copies.length > 0) await this.cpCoordinator?.execute({ copies, chunks: [] });
  }
}
