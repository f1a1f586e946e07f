import type { Endpoint } from "../../collective/types.js";
import { Checkpoint } from "../../model/checkpoint.js";
import { InputError, messageOf } from "../../support/errors.js";
import { allocateArena, loadKernels, type SampledToken } from "../../tensor/index.js";
import { Workspace } from "../../tensor/workspace.js";
import type { Model } from "../model.js";
import type { Batch, PageCopy } from "../scheduler/batch.js";
import { Staging, type StagingOrder } from "../weights/staging.js";
import { Crossing } from "./crossing.js";
import type { KvOrder, Post, Received, SwitchOrder } from "./orders.js";
import { Pacer } from "./pacer.js";
import { type Equipment, type RankFigures, Replica } from "./replica.js";

export interface RankSettings {
  model: Model;
  arenaBytes: number;
  timeoutMs: number;
}

/** One device. The agent's main thread calls these methods through `Ranks`. */
export class Rank {
  private readonly equipment: Equipment;
  private readonly pacer = new Pacer();
  private replica: Replica | undefined;
  private crossing: Crossing | undefined;
  private staging: Staging | undefined;

  constructor({ model, arenaBytes, timeoutMs }: RankSettings, endpoint: Endpoint) {
    const arena = allocate(arenaBytes);
    this.equipment = { model, arena, endpoint, kernels: loadKernels(), workspace: new Workspace(), timeoutMs };
  }

  async load(modelPath: string, post: Post): Promise<void> {
    const checkpoint = await Checkpoint.open(modelPath);
    try {
      this.replica = new Replica(this.equipment, post);
      await this.replica.weights.read(checkpoint);
    } finally {
      checkpoint.close();
    }
  }

  step(step: number, batch: Batch): Promise<SampledToken[]> {
    return this.pacer.step(() => this.serving().step(step, batch));
  }

  copyPages(copies: PageCopy[]): void {
    this.serving().kv.copy(copies);
  }

  prepare(order: SwitchOrder): Promise<void> {
    const crossing = new Crossing(this.equipment, order, this.replica);
    this.crossing = crossing;
    return this.besideSteps((turn) => crossing.prepare(turn));
  }

  commit(kv: KvOrder): Promise<Received> {
    if (!this.crossing) throw new Error("this rank has prepared no switch");
    return this.crossing.commit(kv);
  }

  /** Serves what `commit` completed. */
  cross(epoch: number): void {
    this.crossing?.stop();
    this.replica?.close();
    this.replica = this.crossing?.next;
    this.crossing = undefined;
    this.equipment.endpoint.retireBefore(epoch);
  }

  abort(): void {
    this.crossing?.stop();
    this.crossing?.next?.close();
    this.crossing = undefined;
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
  private async besideSteps(work: Parameters<Pacer["beside"]>[0]): Promise<void> {
    const transfers = this.pacer.beside(work);
    await (this.equipment.endpoint.board?.yieldDuring(transfers) ?? transfers);
  }

  private serving(): Replica {
    if (!this.replica) throw new Error("this rank holds no weights");
    return this.replica;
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
