import type { Group } from "../../collective/types.js";
import type { Pace } from "../../parallel/courier.js";
import { weightPlacement } from "../../parallel/layouts.js";
import type { ShardStore } from "../../parallel/manifest.js";
import { planTransfers, type Transfer } from "../../parallel/plan-transfers.js";
import { reshard, type Stage } from "../../parallel/reshard.js";
import { at } from "../../support/collections.js";
import { byStage, stagesOf } from "../stages.js";
import { KvMoves } from "./kv-moves.js";
import { flowOf, type KvOrder, type Received, ranksOf, type SwitchOrder } from "./orders.js";
import { type Equipment, Replica } from "./replica.js";
import type { WeightStore } from "./weight-store.js";

/** The side of a switch that a joining or a leaving rank is not on. No transfer names it. */
const nothing: ShardStore = { views: () => [] };

/** With no step to delay, fewer and larger messages are cheaper. Agents of every release must agree on the size. */
const paused: Pace = { messageBytes: 2 * 2 ** 20 };

/** One rank's part in a switch. Until an in-place commit begins, the old replica is untouched. */
export class Crossing {
  readonly next: Replica | undefined;
  private readonly link: Group;
  private readonly stopped = new AbortController();
  /** For each stage. Stages that are alike have the list of the first. */
  private transfers: Transfer[][] = [];
  private readonly received: Received = { weightBytesBetweenNodes: 0, weightBytesWithinNode: 0, kvBytes: 0 };

  constructor(
    private readonly equipment: Equipment,
    private readonly order: SwitchOrder,
    private readonly old: Replica | undefined,
  ) {
    const { endpoint, timeoutMs } = equipment;
    const ranks = ranksOf(order.instances, order.to.devices);
    this.link = endpoint.group({ ...flowOf(order.term, "reshard"), ranks, timeoutMs, bulk: true });
    this.next = order.post && new Replica(equipment, order.post);
  }

  async prepare(turn: Pace["turn"]): Promise<void> {
    const { model } = this.equipment;
    const { from, to, inPlace, keepsWeights } = this.order;
    const { rank } = this.link;
    await turn?.();
    this.transfers = byStage(model, (tensors) => {
      if (keepsWeights) return [];
      const held = weightPlacement(model.config, from, tensors);
      const transfers = planTransfers(held, weightPlacement(model.config, to, tensors), to);
      return transfers.filter((transfer) => transfer.from === rank || transfer.to === rank);
    });
    await turn?.();
    this.stopped.signal.throwIfAborted();
    if (!inPlace) await this.moveWeights(this.old?.weights, { turn });
  }

  async commit(kv: KvOrder): Promise<Received> {
    const { config } = this.equipment.model;
    const { from, to, inPlace, slideTo } = this.order;
    if (inPlace) await this.moveWeights(slideTo ? this.slide(slideTo) : this.old?.weights, paused);
    const moves = new KvMoves(kv, { from, to });
    const [source, target] = [
      this.old && moves.store("from", this.old.kv),
      this.next && moves.store("to", this.next.kv),
    ];
    const received = await this.move([moves.plan(config)], paused, source, target);
    for (const bytes of received) this.received.kvBytes += bytes;
    return this.received;
  }

  /** From here on the transfers write nothing more. */
  stop(): void {
    this.stopped.abort();
    this.link.close();
  }

  private slide(stageOffsets: number[]): WeightStore | undefined {
    const slid = this.old?.weightsAt(stageOffsets);
    if (slid) this.old?.weights.slideTo(slid);
    return slid;
  }

  private async moveWeights(source: WeightStore | undefined, pace: Pace): Promise<void> {
    const target = this.next?.weights;
    const stages = stagesOf(this.equipment.model).map(({ like }, stage): Stage => {
      const shiftIn = (store?: WeightStore): number =>
        store ? at(store.stageOffsets, stage) - at(store.stageOffsets, like) : 0;
      return { transfers: at(this.transfers, stage), shift: { source: shiftIn(source), target: shiftIn(target) } };
    });
    const nodeOf = (rank: number): number => Math.floor(rank / this.order.to.devices);
    for (const [peer, bytes] of (await this.move(stages, pace, source, target)).entries()) {
      if (nodeOf(peer) === nodeOf(this.link.rank)) this.received.weightBytesWithinNode += bytes;
      else this.received.weightBytesBetweenNodes += bytes;
    }
  }

  private move(
    stages: Stage[],
    pace: Pace,
    source: ShardStore = nothing,
    target: ShardStore = nothing,
  ): Promise<number[]> {
    const { link, equipment, stopped } = this;
    return reshard({ link, kernels: equipment.kernels, source, target, stages, signal: stopped.signal, pace });
  }
}
