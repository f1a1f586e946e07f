import type { ProcessGroup } from "../../distributed/collective/types.js";
import type { Box } from "../../distributed/reshard/placement.js";
import { planTransfers, type Transfer } from "../../distributed/reshard/plan-transfers.js";
import { type ReshardStage, reshard, type ShardStore } from "../../distributed/reshard/reshard.js";
import type { TransferPacing } from "../../distributed/reshard/tensor-transfer.js";
import { type TokenSlice, tokenSlicesOf } from "../../distributed/ring/token-sharding.js";
import type { Matrix } from "../../kernels/index.js";
import type { ModelConfig } from "../../model/config.js";
import { cpSizeOf, type KvRun, kvPlacement, type MappedParallelConfig, weightPlacement } from "../../model/layouts.js";
import { at, range } from "../../support/collections.js";
import type { KvCache } from "../memory/kv-cache.js";
import { byStage, stagesOf } from "../memory/stages.js";
import type { WeightStore } from "../memory/weight-store.js";
import { pageTokens } from "../scheduler/sequence.js";
import {
  flowOf,
  type KvTransferPlan,
  type MovingRun,
  type RankSwitchPlan,
  type ReceivedBytes,
  rankAddresses,
} from "./assignment.js";
import { ModelRunner, type RankContext } from "./model-runner.js";

/** The side of a switch that a joining or a leaving rank is not on. No transfer names it. */
const nothing: ShardStore = { views: () => [] };

/** With no step to delay, fewer and larger messages are cheaper. Agents of every release must agree on the size. */
const paused: TransferPacing = { messageBytes: 2 * 2 ** 20 };

/** One rank's part in a switch. Until an in-place commit begins, the old replica is untouched. */
export class RankSwitch {
  readonly next: ModelRunner | undefined;
  private readonly link: ProcessGroup;
  private readonly stopped = new AbortController();
  /** For each stage. Stages that are alike have the list of the first. */
  private transfers: Transfer[][] = [];
  private readonly received: ReceivedBytes = { weightBytesBetweenNodes: 0, weightBytesWithinNode: 0, kvBytes: 0 };

  constructor(
    private readonly equipment: RankContext,
    private readonly order: RankSwitchPlan,
    private readonly old: ModelRunner | undefined,
  ) {
    const { endpoint, timeoutMs } = equipment;
    const ranks = rankAddresses(order.instances, order.to.devices);
    this.link = endpoint.newGroup({ ...flowOf(order.scope, "reshard"), ranks, timeoutMs, bulk: true });
    this.next = order.assignment && new ModelRunner(equipment, order.assignment);
  }

  async prepare(turn: TransferPacing["turn"]): Promise<void> {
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

  async commit(kv: KvTransferPlan): Promise<ReceivedBytes> {
    const { config } = this.equipment.model;
    const { from, to, inPlace, slideTo } = this.order;
    if (inPlace) await this.moveWeights(slideTo ? this.slide(slideTo) : this.old?.weights, paused);
    const moves = new KvTransfer(kv, { from, to });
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

  private async moveWeights(source: WeightStore | undefined, pace: TransferPacing): Promise<void> {
    const target = this.next?.weights;
    const stages = stagesOf(this.equipment.model).map(({ like }, stage): ReshardStage => {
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
    stages: ReshardStage[],
    pace: TransferPacing,
    source: ShardStore = nothing,
    target: ShardStore = nothing,
  ): Promise<number[]> {
    const { link, equipment, stopped } = this;
    return reshard({ link, kernels: equipment.kernels, source, target, stages, signal: stopped.signal, pace });
  }
}

type Side = "from" | "to";
type Grids = Record<Side, MappedParallelConfig>;

/** The tokens of a run that go from one node of the old ring to one of the new. Outside `cp` a ring is one node. */
interface Route extends Record<Side, number> {
  run: MovingRun;
}

/** Tokens that are consecutive in one page on each side. */
interface Piece extends Record<Side, Pick<TokenSlice, "node" | "index">> {
  length: number;
}

/** The KV of a commit, as the resharder sees it: each lane is a tensor of [1, KV heads]. */
export class KvTransfer {
  private readonly routes = new Map<string, Route>();
  private readonly pieces = new Map<MovingRun, Piece[]>();

  constructor(
    private readonly order: KvTransferPlan,
    private readonly grids: Grids,
  ) {
    for (const run of order.runs) {
      for (const from of range(cpSizeOf(grids.from))) {
        for (const to of range(cpSizeOf(grids.to))) this.routes.set(`${run.id} ${from} ${to}`, { run, from, to });
      }
    }
  }

  plan(config: ModelConfig): Transfer[] {
    const { from, to } = this.grids;
    return planTransfers(kvPlacement(config, from, this.held("from")), kvPlacement(config, to, this.held("to")), to);
  }

  store(side: Side, cache: KvCache): ShardStore {
    const views = (id: string, { cols: heads }: Box): Matrix[] => {
      const lane = this.routes.get(id);
      const pages = lane && (side === "from" ? this.order.oldPages : this.order.newPages).get(lane.run.id);
      if (!lane || !pages) throw new RangeError(`this rank has no pages for KV run ${id}`);
      const skipped = side === "from" ? 0 : lane.run.start / cpSizeOf(this.grids.to);
      return this.piecesOf(lane.run)
        .filter(({ from, to }) => from.node === lane.from && to.node === lane.to)
        .flatMap((piece) => {
          const index = piece[side].index - skipped;
          return cache.views(at(pages, Math.floor(index / pageTokens)), index % pageTokens, piece.length, heads);
        });
    };
    return { views };
  }

  private held(side: Side): KvRun[] {
    const grid = this.grids[side];
    return [...this.routes].map(([id, lane]) => ({
      id,
      holders: cpSizeOf(grid) > 1 ? [{ seat: at(grid.nodeIndexes, lane[side]), group: 0 }] : lane.run[side].holders,
    }));
  }

  private piecesOf(run: MovingRun): Piece[] {
    const pieces = this.pieces.get(run) ?? cutIntoPieces(run, this.grids);
    this.pieces.set(run, pieces);
    return pieces;
  }
}

function cutIntoPieces(run: MovingRun, grids: Grids): Piece[] {
  const [locateOld, locateNew] = [locator(run, "from", grids), locator(run, "to", grids)];
  const pieces: Piece[] = [];
  for (let position = run.start; position < run.end; ) {
    const [from, to] = [locateOld(position), locateNew(position)];
    const length = Math.min(from.length, to.length, run.end - position);
    pieces.push({ from, to, length });
    position += length;
  }
  return pieces;
}

/** Finds, for ascending positions, the rest of the stretch that each is in, up to the end of its page. */
function locator(run: MovingRun, side: Side, grids: Grids): (position: number) => TokenSlice {
  const nodes = cpSizeOf(grids[side]);
  const stretches =
    nodes > 1
      ? run[side].deals.flatMap((deal) => tokenSlicesOf(deal, nodes))
      : [{ node: 0, start: 0, length: run.end, index: 0 }];
  let next = 0;
  return (position: number): TokenSlice => {
    while (at(stretches, next).start + at(stretches, next).length <= position) next++;
    const stretch = at(stretches, next);
    const index = stretch.index + position - stretch.start;
    const length = Math.min(stretch.start + stretch.length - position, pageTokens - (index % pageTokens));
    return { node: stretch.node, start: position, length, index };
  };
}
