import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import type { Box } from "../../distributed/reshard/placement.js";
import { planTransfers, type Transfer } from "../../distributed/reshard/plan-transfers.js";
import { type ReshardStage, reshard, type ShardStore } from "../../distributed/reshard/reshard.js";
import type { TransferPacing } from "../../distributed/reshard/tensor-transfer.js";
import { type TokenSharding, type TokenSlice, tokenSlicesOf } from "../../distributed/ring/token-sharding.js";
import type { Matrix } from "../../kernels/index.js";
import type { ModelConfig } from "../../model/config.js";
import { cpSizeOf, type KvRun, kvPlacement, type MappedParallelConfig, weightPlacement } from "../../model/layouts.js";
import type { SwitchStats } from "../../protocol/reports.js";
import { at, range } from "../../support/collections.js";
import type { KvCache } from "../memory/kv-cache.js";
import { byStage, stagesOf } from "../memory/stages.js";
import type { WeightStore } from "../memory/weight-store.js";
import { pageTokens } from "../scheduler/sequence.js";
import { type GroupScope, groupIdOf, type RankAssignment, type RankContext, ranksOfNodes } from "./context.js";
import { ModelRunner } from "./model-runner.js";

export interface RankSwitchPlan {
  scope: GroupScope;
  /** The nodes of either layout. The node indexes of `from` and `to` refer to this list. */
  instances: string[];
  from: MappedParallelConfig;
  to: MappedParallelConfig;
  /** Absent on a node that leaves. */
  assignment?: RankAssignment;
  inPlace: boolean;
  /** Both layouts have the same shards, which stay where they are. */
  keepsWeights: boolean;
  /** Where the old stages go before an in-place conversion. */
  slideTo?: number[];
}

/** The KV that a commit moves. The runs are the whole unit's, and the pages those of this rank's attention group. */
export interface KvTransferPlan {
  runs: MovingRun[];
  /** By run id. A run's old pages start with its sequence's first page, and its new ones with its own first. */
  oldPages: Map<string, number[]>;
  newPages: Map<string, number[]>;
}

/** The KV of positions `start` to `end` of some sequences, and where it is before and after the switch. */
export interface MovingRun extends Record<Side, RunLocation> {
  id: string;
  start: number;
  end: number;
}

/** In `cp` the leader counts as a run's holder, and `deals` says which nodes have its tokens. */
interface RunLocation {
  holders: KvRun["holders"];
  deals: TokenSharding[];
}

/** Payload bytes that a rank received during a switch. */
export type ReceivedBytes = Pick<SwitchStats, "weightBytesBetweenNodes" | "weightBytesWithinNode" | "kvBytes">;

/** Stands for the old store of a rank that joins, or the new one of a rank that leaves. No transfer names it. */
const emptyStore: ShardStore = { views: () => [] };

/** With no step to delay, fewer and larger messages are cheaper. Agents of every release must agree on the size. */
const whilePaused: TransferPacing = { messageBytes: 2 * 2 ** 20 };

/** Moves one rank's weights and KV, as `NodeSwitch` directs. The old runner stays intact until an in-place commit. */
export class RankSwitch {
  readonly next: ModelRunner | undefined;
  private readonly link: ProcessGroup;
  private readonly stopped = new AbortController();
  /** The weight transfers of each stage. Stages that are alike share the first one's list. */
  private transfers: Transfer[][] = [];
  private readonly received: ReceivedBytes = { weightBytesBetweenNodes: 0, weightBytesWithinNode: 0, kvBytes: 0 };

  constructor(
    private readonly context: RankContext,
    private readonly plan: RankSwitchPlan,
    private readonly old: ModelRunner | undefined,
  ) {
    const { communicator, timeoutMs } = context;
    const ranks = ranksOfNodes(plan.instances, plan.to.devices);
    this.link = communicator.newGroup({ ...groupIdOf(plan.scope, "reshard"), ranks, timeoutMs, bulk: true });
    this.next = plan.assignment && new ModelRunner(context, plan.assignment);
  }

  /** Plans the weight transfers and, unless the switch is in place, runs them while the old layout serves. */
  async prepare(turn: TransferPacing["turn"]): Promise<void> {
    const { model } = this.context;
    const { from, to, inPlace, keepsWeights } = this.plan;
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

  /** While steps are paused, converts the weights if the switch is in place, and then moves the KV. */
  async commit(kv: KvTransferPlan): Promise<ReceivedBytes> {
    const { config } = this.context.model;
    const { from, to, inPlace, slideTo } = this.plan;
    if (inPlace) await this.moveWeights(slideTo ? this.slide(slideTo) : this.old?.weights, whilePaused);
    const kvTransfer = new KvTransfer(kv, { from, to });
    const source = this.old && kvTransfer.store("from", this.old.kv);
    const target = this.next && kvTransfer.store("to", this.next.kv);
    const received = await this.move([kvTransfer.transfers(config)], whilePaused, source, target);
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
    if (slid) this.old?.weights.copyTo(slid);
    return slid;
  }

  private async moveWeights(source: WeightStore | undefined, pace: TransferPacing): Promise<void> {
    const target = this.next?.weights;
    const stages = stagesOf(this.context.model).map(({ like }, stage): ReshardStage => {
      const shiftIn = (store?: WeightStore): number =>
        store ? at(store.stageOffsets, stage) - at(store.stageOffsets, like) : 0;
      return { transfers: at(this.transfers, stage), shift: { source: shiftIn(source), target: shiftIn(target) } };
    });
    const nodeOf = (rank: number): number => Math.floor(rank / this.plan.to.devices);
    for (const [peer, bytes] of (await this.move(stages, pace, source, target)).entries()) {
      if (nodeOf(peer) === nodeOf(this.link.rank)) this.received.weightBytesWithinNode += bytes;
      else this.received.weightBytesBetweenNodes += bytes;
    }
  }

  private move(
    stages: ReshardStage[],
    pace: TransferPacing,
    source: ShardStore = emptyStore,
    target: ShardStore = emptyStore,
  ): Promise<number[]> {
    const { link, context, stopped } = this;
    return reshard({ link, kernels: context.kernels, source, target, stages, signal: stopped.signal, pace });
  }
}

type Side = "from" | "to";
type Configs = Record<Side, MappedParallelConfig>;

/** The tokens of a run that go from one node of the old ring to one of the new. Outside `cp` a ring is one node. */
interface Route extends Record<Side, number> {
  run: MovingRun;
}

/** Tokens that are consecutive in one page on each side. */
interface Piece extends Record<Side, Pick<TokenSlice, "node" | "index">> {
  length: number;
}

/** Presents a commit's KV to the resharder, for which each route is a tensor of [1, KV heads]. */
class KvTransfer {
  private readonly routes = new Map<string, Route>();
  private readonly pieces = new Map<MovingRun, Piece[]>();

  constructor(
    private readonly plan: KvTransferPlan,
    private readonly configs: Configs,
  ) {
    for (const run of plan.runs) {
      for (const from of range(cpSizeOf(configs.from))) {
        for (const to of range(cpSizeOf(configs.to))) this.routes.set(`${run.id} ${from} ${to}`, { run, from, to });
      }
    }
  }

  transfers(config: ModelConfig): Transfer[] {
    const { from, to } = this.configs;
    return planTransfers(kvPlacement(config, from, this.held("from")), kvPlacement(config, to, this.held("to")), to);
  }

  store(side: Side, cache: KvCache): ShardStore {
    const views = (id: string, { cols: heads }: Box): Matrix[] => {
      const route = this.routes.get(id);
      const pages = route && (side === "from" ? this.plan.oldPages : this.plan.newPages).get(route.run.id);
      if (!route || !pages) throw new RangeError(`this rank has no pages for KV run ${id}`);
      const skipped = side === "from" ? 0 : route.run.start / cpSizeOf(this.configs.to);
      return this.piecesOf(route.run)
        .filter(({ from, to }) => from.node === route.from && to.node === route.to)
        .flatMap((piece) => {
          const index = piece[side].index - skipped;
          return cache.views(at(pages, Math.floor(index / pageTokens)), index % pageTokens, piece.length, heads);
        });
    };
    return { views };
  }

  private held(side: Side): KvRun[] {
    const parallel = this.configs[side];
    return [...this.routes].map(([id, route]) => ({
      id,
      holders:
        cpSizeOf(parallel) > 1
          ? [{ nodeIndex: at(parallel.nodeIndexes, route[side]), group: 0 }]
          : route.run[side].holders,
    }));
  }

  private piecesOf(run: MovingRun): Piece[] {
    const pieces = this.pieces.get(run) ?? cutIntoPieces(run, this.configs);
    this.pieces.set(run, pieces);
    return pieces;
  }
}

function cutIntoPieces(run: MovingRun, configs: Configs): Piece[] {
  const [locateOld, locateNew] = [locator(run, "from", configs), locator(run, "to", configs)];
  const pieces: Piece[] = [];
  for (let position = run.start; position < run.end; ) {
    const [from, to] = [locateOld(position), locateNew(position)];
    const length = Math.min(from.length, to.length, run.end - position);
    pieces.push({ from, to, length });
    position += length;
  }
  return pieces;
}

/** Returns a function that finds, for ascending positions, the rest of each one's slice, up to the end of its page. */
function locator(run: MovingRun, side: Side, configs: Configs): (position: number) => TokenSlice {
  const nodes = cpSizeOf(configs[side]);
  const slices =
    nodes > 1
      ? run[side].deals.flatMap((sharding) => tokenSlicesOf(sharding, nodes))
      : [{ node: 0, start: 0, length: run.end, index: 0 }];
  let next = 0;
  return (position: number): TokenSlice => {
    while (at(slices, next).start + at(slices, next).length <= position) next++;
    const slice = at(slices, next);
    const index = slice.index + position - slice.start;
    const length = Math.min(slice.start + slice.length - position, pageTokens - (index % pageTokens));
    return { node: slice.node, start: position, length, index };
  };
}
