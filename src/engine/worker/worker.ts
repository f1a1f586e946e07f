import type { Communicator } from "../../distributed/collective/communicator.js";
import { allocateArena, loadKernels, type SampledToken } from "../../kernels/index.js";
import { Workspace } from "../../kernels/workspace.js";
import { InputError, messageOf } from "../../support/errors.js";
import type { ModelInfo } from "../config.js";
import type { WeightStore } from "../memory/weight-store.js";
import type { Batch, PageCopy } from "../scheduler/batch.js";
import { joinFetch, type WeightSource } from "../weights/transfer.js";
import type { RankAssignment, RankContext } from "./context.js";
import { ModelRunner, type RankStats } from "./model-runner.js";
import { type KvTransferPlan, RankSwitch, type RankSwitchPlan, type ReceivedBytes } from "./rank-switch.js";
import { TransferPacer } from "./transfer-pacer.js";

export interface WorkerSettings {
  model: ModelInfo;
  arenaBytes: number;
  timeoutMs: number;
}

/** One rank, which owns one device's memory. The main thread calls its methods through the `WorkerPool`. */
export class Worker {
  private readonly context: RankContext;
  private readonly pacer = new TransferPacer();
  private runner: ModelRunner | undefined;
  private rankSwitch: RankSwitch | undefined;
  /** The second copy of this rank's shards, which a weight update fills while the first one serves. */
  private staged: { store: WeightStore; filled: Promise<void>; stop: AbortController } | undefined;

  constructor({ model, arenaBytes, timeoutMs }: WorkerSettings, communicator: Communicator) {
    const arena = allocate(arenaBytes);
    this.context = { model, arena, communicator, kernels: loadKernels(), workspace: new Workspace(), timeoutMs };
  }

  async load(modelPath: string, assignment: RankAssignment): Promise<void> {
    this.runner = new ModelRunner(this.context, assignment);
    await this.runner.weights.read(modelPath);
  }

  execute(step: number, batch: Batch): Promise<SampledToken[]> {
    return this.pacer.step(() => this.serving().execute(step, batch));
  }

  copyPages(copies: PageCopy[]): void {
    this.serving().kv.copy(copies);
  }

  prepareSwitch(plan: RankSwitchPlan): Promise<void> {
    const rankSwitch = new RankSwitch(this.context, plan, this.runner);
    this.rankSwitch = rankSwitch;
    return this.besideSteps((turn) => rankSwitch.prepare(turn));
  }

  commitSwitch(kv: KvTransferPlan): Promise<ReceivedBytes> {
    if (!this.rankSwitch) throw new Error("this rank has prepared no switch");
    return this.rankSwitch.commit(kv);
  }

  /** Replaces the old layout's model runner with the new one's, once every node has voted yes. */
  finishSwitch(epoch: number): void {
    this.rankSwitch?.stop();
    this.runner?.close();
    this.runner = this.rankSwitch?.next;
    this.rankSwitch = undefined;
    this.context.communicator.retireBefore(epoch);
  }

  abortSwitch(): void {
    this.rankSwitch?.stop();
    this.rankSwitch?.next?.close();
    this.rankSwitch = undefined;
  }

  /** With `outsideBytes`, the offsets are in a new buffer of that size, since the arena has no room for two copies. */
  async stageWeights(source: WeightSource, stageOffsets: number[], outsideBytes?: number): Promise<void> {
    await this.discardWeights();
    const { arena, communicator, kernels } = this.context;
    const store = this.serving().weightsAt(stageOffsets, outsideBytes === undefined ? arena : allocate(outsideBytes));
    const stop = new AbortController();
    await this.besideSteps((turn) => {
      const filled =
        "fetch" in source
          ? joinFetch(source.fetch, communicator.address.device, store, { ...source, kernels, turn }, stop.signal)
          : store.read(source.path, turn);
      this.staged = { store, filled, stop };
      return filled;
    });
  }

  applyWeights(): void {
    if (!this.staged) throw new Error("this rank has staged no weights");
    this.staged.store.copyTo(this.serving().weights);
  }

  /** Resolves when nothing writes to the staged copy any more. */
  async discardWeights(): Promise<void> {
    this.staged?.stop.abort(new Error("the update was given up"));
    await this.staged?.filled.catch(() => undefined);
    this.staged = undefined;
  }

  digests(): Record<string, string> {
    return this.serving().weights.digests();
  }

  stats(): RankStats {
    return this.serving().stats();
  }

  close(): Promise<void> {
    return this.context.communicator.close();
  }

  /**
   * Runs transfers while steps go on. Steps yield to the event loop for them, and the pacer keeps them from stalling
   * one.
   */
  private async besideSteps(work: Parameters<TransferPacer["transfer"]>[0]): Promise<void> {
    const transfers = this.pacer.transfer(work);
    await (this.context.communicator.shm?.yieldDuring(transfers) ?? transfers);
  }

  private serving(): ModelRunner {
    if (!this.runner) throw new Error("this rank holds no weights");
    return this.runner;
  }
}

function allocate(bytes: number): Float32Array {
  try {
    // KV pages are addressed through one Float32Array, so an arena can be no larger than that.
    const { buffer, byteOffset } = allocateArena(bytes);
    return new Float32Array(buffer, byteOffset, bytes / Float32Array.BYTES_PER_ELEMENT);
  } catch (error) {
    const remedy = "lower memoryBytesPerDevice or use more devices";
    throw new InputError(`cannot allocate ${bytes} bytes for one device (${messageOf(error)}); ${remedy}`);
  }
}
