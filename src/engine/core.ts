import type { ProcessGroup } from "../distributed/collective/types.js";
import type { SampledToken } from "../kernels/index.js";
import type { ParallelConfig } from "../model/layouts.js";
import type { Clock } from "../support/clock.js";
import { sumOf } from "../support/collections.js";
import { CpCoordinator } from "./executor/cp-coordinator.js";
import { EpStepSync, type StepLoad } from "./executor/ep-step-sync.js";
import type { WorkerPool } from "./executor/worker-pool.js";
import type { ScheduledBatch } from "./scheduler/attention-group.js";
import { type Batch, batchForDevice, emptyBatch, sampledByGroup } from "./scheduler/batch.js";

export interface StepperOptions {
  grid: ParallelConfig;
  ranks: WorkerPool;
  clock: Clock;
  /** The nodes that must step with this one, if any must. */
  nodes: ProcessGroup | undefined;
  /** In `cp`, the nodes that run the first one's batches. */
  ring: ProcessGroup | undefined;
  /** Runs between steps. No step follows while it gives false. */
  ready?(): Promise<boolean>;
  next(): ScheduledBatch[] | undefined;
  accept(batches: ScheduledBatch[], drawn: SampledToken[][]): void;
  /** A step in which every sequence decoded one token. */
  decoded(batch: number, contextTokens: number, stepMs: number): void;
  prefilled(batches: Batch[], stepMs: number): void;
  failed(error: unknown): void;
}

/** Runs one node's steps in one arrangement, for as long as it or a node in lockstep with it has work. */
export class EngineCore {
  private readonly lockstep: EpStepSync | undefined;
  private readonly conductor: CpCoordinator | undefined;
  private steps = 0;
  private current: Promise<void> | undefined;
  /** Something happened since the scheduler was last asked. */
  private nudged = false;
  /** Calls of `between` that the next step waits for. */
  private holds = 0;
  private state: "running" | "paused" | "closed" = "running";

  constructor(private readonly options: StepperOptions) {
    this.lockstep = options.nodes && new EpStepSync(options.nodes, () => this.wake());
    const play = async (batch: Batch): Promise<SampledToken[]> => (await this.executeHere([batch])).flat();
    this.conductor = options.ring && new CpCoordinator(options.ring, play, options.failed);
  }

  wake(): void {
    this.nudged = true;
    if (this.current || this.holds > 0 || this.state === "closed") return;
    // Starting a moment later lets all that arrives in one turn share the first step.
    this.current = Promise.resolve()
      .then(() => this.step())
      .then(
        (stepped) => {
          this.current = undefined;
          if (stepped || this.nudged) this.wake();
        },
        (error: unknown) => {
          if (this.state !== "closed") this.options.failed(error);
        },
      );
  }

  /** Runs `work` between two steps. Nodes in lockstep wait for it, so this one's sequences miss none of their steps. */
  async betweenSteps(work: () => Promise<unknown>): Promise<void> {
    this.holds++;
    try {
      await this.current;
      await work();
    } finally {
      this.holds--;
      this.wake();
    }
  }

  /** Resolves when no step holds a sequence of this node. Its ranks still serve the steps of other nodes. */
  async pause(): Promise<void> {
    if (this.state === "running") this.state = "paused";
    await this.current;
  }

  resume(): void {
    if (this.state === "paused") this.state = "running";
    this.wake();
  }

  /** Resolves when the last step has ended. */
  async close(): Promise<void> {
    this.state = "closed";
    this.lockstep?.close();
    await Promise.all([this.conductor?.close(), this.current]);
  }

  /** One step, with a batch for each attention group. Returns each group's draws. */
  async execute(batches: Batch[]): Promise<SampledToken[][]> {
    if (!this.conductor) return this.executeHere(batches);
    const { copies, chunks, ring } = batches[0] ?? emptyBatch;
    return [await this.conductor.lead({ copies, chunks, ring })];
  }

  private async executeHere(batches: Batch[]): Promise<SampledToken[][]> {
    const { grid, ranks } = this.options;
    const step = ++this.steps;
    return sampledByGroup(
      grid,
      batches,
      await ranks.call("step", (device) => [step, batchForDevice(grid, batches, device)]),
    );
  }

  private isAwaited(): boolean {
    return (this.lockstep?.latestStep ?? 0) > this.steps;
  }

  private async step(): Promise<boolean> {
    const { clock, ready, next, accept, decoded, prefilled } = this.options;
    this.nudged = false;
    if (this.state === "closed") return false;
    if (ready && this.state === "running" && !(await ready())) return false;
    const startedAtMs = clock.now();
    const batches = this.state === "running" ? next() : undefined;
    if (!batches && !this.isAwaited()) return false;
    const own = loadOf(batches ?? []);
    if (batches) this.lockstep?.announce(this.steps + 1, own);
    const drawn = await this.execute(batches ?? []);
    if (batches) accept(batches, drawn);

    const loads = [own, ...(this.lockstep?.loadsOf(this.steps) ?? [])];
    if (batches && !loads.some(({ prefills }) => prefills)) {
      const batch = sumOf(loads, ({ sequences }) => sequences);
      decoded(batch, sumOf(loads, ({ contextTokens }) => contextTokens) / batch, clock.now() - startedAtMs);
    } else if (batches) prefilled(batches, clock.now() - startedAtMs);
    return true;
  }
}

function loadOf(batches: Batch[]): StepLoad {
  const chunks = batches.flatMap((batch) => batch.chunks);
  return {
    sequences: chunks.length,
    contextTokens: sumOf(chunks, ({ start }) => start + 1),
    prefills: chunks.some(({ tokenIds }) => tokenIds.length > 1),
  };
}
