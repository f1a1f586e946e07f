import type { TransferPacing } from "../../distributed/reshard/tensor-transfer.js";
import type { ParallelConfig } from "../../model/layouts.js";
import { Checkpoint } from "../../model/loader/checkpoint.js";
import type { NatsAccess } from "../../protocol/bus.js";
import { WeightStore } from "../memory/weight-store.js";
import type { RankContext } from "../worker/model-runner.js";
import { joinFetch, type WeightFetch } from "./transfer.js";

export interface StagingOrder {
  source: { path: string } | { fetch: WeightFetch; nats: NatsAccess; host: string };
  grid: ParallelConfig;
  rank: number;
  stageOffsets: number[];
  /** When the arena has no room for two copies, the size of a buffer that the offsets are in instead. */
  outsideBytes?: number;
}

/** One rank's copy of the next weights, in the layout that it serves. */
export class Staging {
  readonly store: WeightStore;
  readonly filled: Promise<void>;
  private readonly stopped = new AbortController();

  constructor(
    private readonly equipment: RankContext,
    { source, grid, rank, stageOffsets }: StagingOrder,
    private readonly turn: TransferPacing["turn"],
  ) {
    this.store = new WeightStore(equipment.arena, equipment.model, grid, rank, stageOffsets);
    this.filled = this.fill(source);
  }

  /** Resolves when nothing writes to the store any more. */
  async stop(): Promise<void> {
    this.stopped.abort(new Error("the update was given up"));
    await this.filled.catch(() => undefined);
  }

  private async fill(source: StagingOrder["source"]): Promise<void> {
    const { endpoint, kernels } = this.equipment;
    if ("fetch" in source) {
      const site = { ...source, kernels, turn: this.turn };
      return joinFetch(source.fetch, endpoint.address.device, this.store, site, this.stopped.signal);
    }
    const checkpoint = await Checkpoint.open(source.path);
    await this.store.read(checkpoint, this.turn).finally(() => checkpoint.close());
  }
}
