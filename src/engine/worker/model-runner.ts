import type { Communicator, ProcessGroup, RankAddress } from "../../distributed/collective/types.js";
import { DeviceMesh } from "../../distributed/device-mesh.js";
import { lastNodeOf } from "../../distributed/ring/token-sharding.js";
import { type Kernels, rowOf, type SampledToken, Sampler } from "../../kernels/index.js";
import type { Workspace } from "../../kernels/workspace.js";
import { GraphRecorder, type RecordedGraph } from "../../model/graph-recorder.js";
import type { FfnStrategy, ForwardBatch } from "../../model/layers/model-shard.js";
import { cpSizeOf, epSizeOf, expertOwner, headsOf, repeatsKv, tpSizeOf } from "../../model/layouts.js";
import { type Logits, Transformer } from "../../model/transformer.js";
import type { Slicing } from "../../protocol/engine-settings.js";
import { range, sumOf } from "../../support/collections.js";
import type { ModelInfo } from "../config.js";
import { KvCache } from "../memory/kv-cache.js";
import { WeightStore } from "../memory/weight-store.js";
import type { Batch, Chunk } from "../scheduler/batch.js";
import { ffnStrategySelector } from "../tuning.js";
import { flowOf, type RankAssignment, rankAddresses } from "./assignment.js";
import { batchShardedTokens } from "./batch-sharded-attention.js";
import { ExpertLoadBalancer } from "./expert-load-balancer.js";
import { type PagedTokens, pagedTokens } from "./paged-attention.js";
import { ringTokens } from "./ring-attention.js";

/** What a rank has for as long as it lives. */
export interface RankContext {
  model: ModelInfo;
  arena: Float32Array;
  endpoint: Communicator;
  kernels: Kernels;
  workspace: Workspace;
  timeoutMs: number;
}

/** What a rank has done in its present arrangement. */
export interface RankFigures {
  /** Payload bytes of messages, by the purpose of the group. */
  sentBytes: Record<string, number>;
  /** Steps, by how they ran their feed-forward blocks. */
  steps: Partial<Record<Slicing, number>>;
  /** For each layer whose experts are spread over ranks, the rows put through them. */
  expertRows: number[];
  expertCopies: number;
  /** Of activations and ring blocks, at their largest so far. */
  workspaceBytes: number;
}

/** A rank in one arrangement: its shards, its groups, and the forward pass over them. */
export class ModelRunner {
  readonly weights: WeightStore;
  readonly kv: KvCache;
  private readonly rank: number;
  private readonly groups = new Map<string, ProcessGroup>();
  private readonly transformer: Transformer;
  private readonly recordings: DecodeGraphCache;
  private readonly ring: ProcessGroup | undefined;
  private readonly mesh: DeviceMesh | undefined;
  private readonly sampler: Sampler;
  private readonly balancer: ExpertLoadBalancer | undefined;
  private readonly cutOf: ReturnType<typeof ffnStrategySelector>;
  private readonly steps: RankFigures["steps"] = {};
  private stepNumber = 0;

  constructor(
    private readonly equipment: RankContext,
    private readonly post: RankAssignment,
  ) {
    const { model, arena, endpoint, kernels, workspace } = equipment;
    const { config } = model;
    const { grid, instances } = post;
    const { instance, device } = endpoint.address;
    this.rank = instances.indexOf(instance) * grid.devices + device;
    this.weights = this.weightsAt(post.stageOffsets);
    this.kv = new KvCache(arena, config, grid, this.rank);
    this.sampler = new Sampler(kernels);
    const sameHeads = instances.map((member) => ({ instance: member, device }));
    this.ring = cpSizeOf(grid) > 1 ? this.join("ring", sameHeads) : undefined;
    this.cutOf = ffnStrategySelector(model, grid);
    this.balancer = this.newBalancer();
    const joinInNode = (purpose: string, devices: number[]): ProcessGroup =>
      this.join(
        purpose,
        devices.map((member) => ({ instance, device: member })),
      );
    this.mesh =
      tpSizeOf(grid) > 1 ? new DeviceMesh(kernels, grid.devices, grid.hiddenWays ?? 1, joinInNode) : undefined;
    const tape = new GraphRecorder(kernels);
    this.transformer = new Transformer({
      config,
      kernels: tape.kernels,
      recorder: tape,
      workspace,
      weight: (role, layer, expert) => this.weights.matrix({ role, layer, expert }),
      repeatsKv: repeatsKv(config, headsOf(config, grid, this.rank)),
      mesh: this.mesh,
      shm: endpoint.shm,
      timeoutMs: equipment.timeoutMs,
      experts: this.balancer,
    });
    this.recordings = new DecodeGraphCache(tape, workspace, this.kv, this.transformer);
  }

  weightsAt(stageOffsets: number[]): WeightStore {
    return new WeightStore(this.equipment.arena, this.equipment.model, this.post.grid, this.rank, stageOffsets);
  }

  /** Returns this rank's share of the draws. The shares of an attention group follow one another in rank order. */
  async execute(step: number, batch: Batch): Promise<SampledToken[]> {
    const { kv, ring } = this;
    this.stepNumber = step;
    for (const group of this.groups.values()) group.beginStep(step);
    this.equipment.endpoint.shm?.beginStep();
    kv.copy(batch.copies);
    const run = (): Promise<Logits> => this.forward(batch);
    const { first, rows } = await (this.balancer?.rebalanceDuring(run) ?? run());
    const chunks =
      batch.everyGroup?.flat() ??
      batch.chunks.filter(({ deals = [] }) => !ring || lastNodeOf(deals, ring.size) === ring.rank);
    const draws = chunks.flatMap(({ draw }) => draw ?? []).slice(first, first + rows.rows);
    return draws.map(({ sampling, history }, row) => this.sampler.sample(rowOf(rows, row), sampling, history));
  }

  figures(): RankFigures {
    const sent = [...this.groups].map(([purpose, group]) => [purpose, sumOf(group.traffic(), ({ bytes }) => bytes)]);
    const { computedRows: expertRows = [], copies: expertCopies = 0 } = this.balancer ?? {};
    const workspaceBytes = this.equipment.workspace.bytes;
    return { sentBytes: Object.fromEntries(sent), steps: this.steps, expertRows, expertCopies, workspaceBytes };
  }

  close(): void {
    for (const group of this.groups.values()) group.close();
  }

  private tokensOf(batch: Batch): ForwardBatch {
    const { equipment, kv, ring, mesh } = this;
    if (ring) return ringTokens({ ...equipment, group: ring }, kv, batch);
    if (!mesh || !batch.everyGroup) return pagedTokens(equipment, kv, batch.chunks);
    const heads = range(mesh.all.size).map((rank) => headsOf(equipment.model.config, this.post.grid, rank));
    return batchShardedTokens(equipment, { group: mesh.all, heads, kv }, batch.everyGroup);
  }

  private forward(batch: Batch): Promise<Logits> {
    const { chunks, everyGroup } = batch;
    if (!this.ring && !everyGroup && isRecordable(chunks)) {
      const cut = this.cutOf(chunks.length);
      if (!this.mesh || (cut.gatheredWays === 1 && !cut.overlap)) return this.recordings.run(chunks, this.counted(cut));
    }
    const tokens = this.tokensOf(batch);
    return this.transformer.forward(tokens, this.counted(this.cutOf(tokens.ids.length)));
  }

  private counted(cut: FfnStrategy & { slicing: Slicing }): FfnStrategy {
    if (tpSizeOf(this.post.grid) > 1) this.steps[cut.slicing] = (this.steps[cut.slicing] ?? 0) + 1;
    return cut;
  }

  private newBalancer(): ExpertLoadBalancer | undefined {
    const { model, kernels } = this.equipment;
    const { config } = model;
    const { grid, instances, maxStepTokens } = this.post;
    if (!config.moe || epSizeOf(config, grid) === 1) return undefined;
    return new ExpertLoadBalancer({
      kernels,
      moe: config.moe,
      hiddenSize: config.hiddenSize,
      weights: this.weights,
      devices: grid.devices,
      owners: range(config.moe.experts).map((expert) => expertOwner(config, grid, expert)),
      slots: grid.spareExperts ?? 0,
      maxTokens: maxStepTokens,
      join: (purpose, bulk) => this.join(purpose, rankAddresses(instances, grid.devices), bulk),
    });
  }

  private join(purpose: string, ranks: RankAddress[], bulk = false): ProcessGroup {
    const { endpoint, timeoutMs } = this.equipment;
    const group = endpoint.newGroup({ ...flowOf(this.post.scope, purpose), ranks, timeoutMs, bulk });
    if (this.stepNumber > 0) group.beginStep(this.stepNumber);
    this.groups.set(purpose, group);
    return group;
  }
}

/** In a larger batch, the arithmetic dwarfs what a recording saves. */
const largestBatch = 64;
const mostRecordings = 32;
const leastRoomPages = 32;

/** Whether every chunk decodes one token, so that the step differs from the last only in its data. */
export function isRecordable(chunks: Chunk[]): boolean {
  return chunks.length <= largestBatch && chunks.every(({ tokenIds, draw }) => tokenIds.length === 1 && draw);
}

/** A recorded decode step for each batch size and power of two of the context that was used lately. */
export class DecodeGraphCache {
  /** The least recently used comes first. */
  private readonly recent = new Map<string, { tokens: PagedTokens; recording: RecordedGraph<Logits> }>();

  constructor(
    private readonly tape: GraphRecorder,
    private readonly workspace: Workspace,
    private readonly kv: KvCache,
    private readonly transformer: Transformer,
  ) {}

  async run(chunks: Chunk[], cut: FfnStrategy): Promise<Logits> {
    const { recent, tape, workspace } = this;
    let roomPages = leastRoomPages;
    for (const { pages } of chunks) while (roomPages < pages.length) roomPages *= 2;
    const key = `${chunks.length} ${roomPages}`;
    let entry = recent.get(key);
    if (entry) {
      entry.tokens.refill(chunks);
      await entry.recording.replay();
    } else {
      const tokens = pagedTokens({ kernels: tape.kernels, workspace }, this.kv, chunks, roomPages);
      entry = { tokens, recording: await tape.record(() => this.transformer.forward(tokens, cut)) };
    }
    recent.delete(key);
    recent.set(key, entry);
    const [oldest = key] = recent.keys();
    if (recent.size > mostRecordings) recent.delete(oldest);
    return entry.recording.result;
  }
}
