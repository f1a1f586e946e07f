import type { Communicator } from "../../distributed/collective/types.js";
import { allocateArena, loadKernels, type SampledToken } from "../../kernels/index.js";
import { Workspace } from "../../kernels/workspace.js";
import { Checkpoint } from "../../model/loader/checkpoint.js";
import { InputError, messageOf } from "../../support/errors.js";
import type { ModelInfo } from "../config.js";
import type { Batch, PageCopy } from "../scheduler/batch.js";
import { Staging, type StagingOrder } from "../weights/staging.js";
import type { KvTransferPlan, RankAssignment, RankSwitchPlan, ReceivedBytes } from "./assignment.js";
import { ModelRunner, type RankContext, type RankFigures } from "./model-runner.js";
import { RankSwitch } from "./rank-switch.js";
import { TransferPacer } from "./transfer-pacer.js";

export interface WorkerSettings {
  model: ModelInfo;
  arenaBytes: number;
  timeoutMs: number;
}

/** One device. The agent's main thread calls these methods through `Ranks`. */
export class Rank {
  private readonly equipment: RankContext;
  private readonly pacer = new TransferPacer();
  private runner: ModelRunner | undefined;
  private rankSwitch: RankSwitch | undefined;
  private staging: Staging | undefined;

  constructor({ model, arenaBytes, timeoutMs }: WorkerSettings, endpoint: Communicator) {
    const arena = allocate(arenaBytes);
    this.equipment = { model, arena, endpoint, kernels: loadKernels(), workspace: new Workspace(), timeoutMs };
  }

  async load(modelPath: string, post: RankAssignment): Promise<void> {
    const checkpoint = await Checkpoint.open(modelPath);
    try {
      this.runner = new ModelRunner(this.equipment, post);
      await this.runner.weights.read(checkpoint);
    } finally {
      checkpoint.close();
    }
  }

  step(step: number, batch: Batch): Promise<SampledToken[]> {
    return this.pacer.step(() => this.serving().execute(step, batch));
  }

  copyPages(copies: PageCopy[]): void {
    this.serving().kv.copy(copies);
  }

  prepare(order: RankSwitchPlan): Promise<void> {
    const crossing = new RankSwitch(this.equipment, order, this.runner);
    this.rankSwitch = crossing;
    return this.besideSteps((turn) => crossing.prepare(turn));
  }

  commit(kv: KvTransferPlan): Promise<ReceivedBytes> {
    if (!this.rankSwitch) throw new Error("this rank has prepared no switch");
    return this.rankSwitch.commit(kv);
  }

  /** Serves what `commit` completed. */
  cross(epoch: number): void {
    this.rankSwitch?.stop();
    this.runner?.close();
    this.runner = this.rankSwitch?.next;
    this.rankSwitch = undefined;
    this.equipment.endpoint.retireBefore(epoch);
  }

  abort(): void {
    this.rankSwitch?.stop();
    this.rankSwitch?.next?.close();
    this.rankSwitch = undefined;
  }

  async stageWeights(order: StagingOrder): Promise<void> {
    await this.discardWeights();
    const arena = order.outsideBytes === undefined ? this.equipment.arena : allocate(order.outsideBytes);
    await this.besideSteps((turn) => {
      this.staging = new Staging({ ...this.equipment, arena }, order, turn);
      return this.staging.filled;
    });
  }

  applyWeights(): void {
    if (!this.staging) throw new Error("this rank has staged no weights");
    this.staging.store.slideTo(this.serving().weights);
  }

  async discardWeights(): Promise<void> {
    await this.staging?.stop();
    this.staging = undefined;
  }

  digests(): Record<string, string> {
    return this.serving().weights.digests();
  }

  figures(): RankFigures {
    return this.serving().figures();
  }

  close(): Promise<void> {
    return this.equipment.endpoint.close();
  }

  /** Steps let the event loop turn, so that transfers move, and the pacer keeps those from stalling a step. */
  private async besideSteps(work: Parameters<TransferPacer["transfer"]>[0]): Promise<void> {
    const transfers = this.pacer.transfer(work);
    await (this.equipment.endpoint.shm?.yieldDuring(transfers) ?? transfers);
  }

  private serving(): ModelRunner {
    if (!this.runner) throw new Error("this rank holds no weights");
    return this.runner;
  }
}

function allocate(bytes: number): Float32Array {
  try {
    // KV pages are addressed through one array of floats, so its limit is the arena's.
    const { buffer, byteOffset } = allocateArena(bytes);
    return new Float32Array(buffer, byteOffset, bytes / Float32Array.BYTES_PER_ELEMENT);
  } catch (error) {
    const remedy = "lower memoryBytesPerDevice or use more devices";
    throw new InputError(`cannot allocate ${bytes} bytes for one device (${messageOf(error)}); ${remedy}`);
  }
}
