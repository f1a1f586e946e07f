import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import { DeviceMesh } from "../../distributed/device-mesh.js";
import { lastNodeOf } from "../../distributed/ring/token-sharding.js";
import type { RankAddress } from "../../distributed/transport/transport.js";
import { rowOf, type SampledToken, Sampler } from "../../kernels/index.js";
import type { Workspace } from "../../kernels/workspace.js";
import { GraphRecorder, type RecordedGraph } from "../../model/graph-recorder.js";
import type { FfnStrategy, ForwardBatch } from "../../model/layers/model-shard.js";
import { cpSizeOf, epSizeOf, expertOwner, headsOf, repeatsKv, tpSizeOf } from "../../model/layouts.js";
import { type Logits, Transformer } from "../../model/transformer.js";
import type { Slicing } from "../../protocol/engine-settings.js";
import { range, sumOf } from "../../support/collections.js";
import { KvCache } from "../memory/kv-cache.js";
import { WeightStore } from "../memory/weight-store.js";
import type { Batch, Chunk } from "../scheduler/batch.js";
import { ffnStrategySelector } from "../tuning.js";
import { batchShardedInputs } from "./batch-sharded-attention.js";
import { groupIdOf, type RankAssignment, type RankContext, ranksOfNodes } from "./context.js";
import { ExpertLoadBalancer } from "./expert-load-balancer.js";
import { type PagedInputs, pagedInputs } from "./paged-attention.js";
import { ringInputs } from "./ring-attention.js";

/** What a rank has done in its present arrangement. */
export interface RankStats {
  /** Payload bytes of messages, by the purpose of the group. */
  sentBytes: Record<string, number>;
  /** The number of steps that ran their feed-forward blocks in each way. */
  steps: Partial<Record<Slicing, number>>;
  /** For each layer whose experts are spread over ranks, the rows put through them. */
  expertRows: number[];
  expertCopies: number;
  /** The peak size of activations and ring attention buffers. */
  workspaceBytes: number;
}

/** Runs the model on one rank in one layout. It holds the weight shards, the KV cache and the process groups. */
export class ModelRunner {
  readonly weights: WeightStore;
  readonly kv: KvCache;
  private readonly rank: number;
  private readonly groups = new Map<string, ProcessGroup>();
  private readonly transformer: Transformer;
  private readonly decodeGraphs: DecodeGraphCache;
  private readonly ring: ProcessGroup | undefined;
  private readonly mesh: DeviceMesh | undefined;
  private readonly sampler: Sampler;
  private readonly balancer: ExpertLoadBalancer | undefined;
  private readonly ffnStrategyFor: ReturnType<typeof ffnStrategySelector>;
  private readonly steps: RankStats["steps"] = {};
  private stepNumber = 0;

  constructor(
    private readonly context: RankContext,
    private readonly assignment: RankAssignment,
  ) {
    const { model, arena, communicator, kernels, workspace } = context;
    const { config } = model;
    const { parallel, instances } = assignment;
    const { instance, device } = communicator.address;
    this.rank = instances.indexOf(instance) * parallel.devices + device;
    this.weights = this.weightsAt(assignment.stageOffsets);
    this.kv = new KvCache(arena, config, parallel, this.rank);
    this.sampler = new Sampler(kernels);
    const sameHeads = instances.map((member) => ({ instance: member, device }));
    this.ring = cpSizeOf(parallel) > 1 ? this.join("ring", sameHeads) : undefined;
    this.ffnStrategyFor = ffnStrategySelector(model, parallel);
    this.balancer = this.newBalancer();
    const inThisNode = (member: number): RankAddress => ({ instance, device: member });
    const joinInNode = (purpose: string, devices: number[]): ProcessGroup =>
      this.join(purpose, devices.map(inThisNode));
    this.mesh =
      tpSizeOf(parallel) > 1
        ? new DeviceMesh(kernels, parallel.devices, parallel.hiddenWays ?? 1, joinInNode)
        : undefined;
    const recorder = new GraphRecorder(kernels);
    this.transformer = new Transformer({
      config,
      kernels: recorder.kernels,
      recorder,
      workspace,
      weight: (role, layer, expert) => this.weights.matrix({ role, layer, expert }),
      repeatsKv: repeatsKv(config, headsOf(config, parallel, this.rank)),
      mesh: this.mesh,
      shm: communicator.shm,
      timeoutMs: context.timeoutMs,
      experts: this.balancer,
    });
    this.decodeGraphs = new DecodeGraphCache(recorder, workspace, this.kv, this.transformer);
  }

  weightsAt(stageOffsets: number[], arena = this.context.arena): WeightStore {
    return new WeightStore(arena, this.context.model, this.assignment.parallel, this.rank, stageOffsets);
  }

  /** Runs the forward pass and samples. An attention group's ranks each sample a part of the batch, in rank order. */
  async execute(step: number, batch: Batch): Promise<SampledToken[]> {
    const { kv, ring } = this;
    this.stepNumber = step;
    for (const group of this.groups.values()) group.beginStep(step);
    this.context.communicator.shm?.beginStep();
    kv.copy(batch.copies);
    const run = (): Promise<Logits> => this.forward(batch);
    const { first, rows } = await (this.balancer?.rebalanceDuring(run) ?? run());
    const chunks =
      batch.everyGroup?.flat() ??
      batch.chunks.filter(({ deals = [] }) => !ring || lastNodeOf(deals, ring.size) === ring.rank);
    const draws = chunks.flatMap(({ draw }) => draw ?? []).slice(first, first + rows.rows);
    return draws.map(({ sampling, history }, row) => this.sampler.sample(rowOf(rows, row), sampling, history));
  }

  stats(): RankStats {
    const sent = [...this.groups].map(([purpose, group]) => [purpose, sumOf(group.traffic(), ({ bytes }) => bytes)]);
    const { computedRows: expertRows = [], copies: expertCopies = 0 } = this.balancer ?? {};
    const workspaceBytes = this.context.workspace.bytes;
    return { sentBytes: Object.fromEntries(sent), steps: this.steps, expertRows, expertCopies, workspaceBytes };
  }

  close(): void {
    for (const group of this.groups.values()) group.close();
  }

  private forward(batch: Batch): Promise<Logits> {
    const { chunks, everyGroup } = batch;
    if (!this.ring && !everyGroup && fitsGraph(chunks)) {
      const strategy = this.ffnStrategyFor(chunks.length);
      if (!this.mesh || (strategy.gatheredWays === 1 && !strategy.overlap))
        return this.decodeGraphs.run(chunks, this.counted(strategy));
    }
    const inputs = this.prepareInputs(batch);
    return this.transformer.forward(inputs, this.counted(this.ffnStrategyFor(inputs.ids.length)));
  }

  /** Builds the step's tokens, positions and attention, which depends on where the layout keeps KV. */
  private prepareInputs(batch: Batch): ForwardBatch {
    const { context, kv, ring, mesh } = this;
    if (ring) return ringInputs({ ...context, group: ring }, kv, batch);
    if (!mesh || !batch.everyGroup) return pagedInputs(context, kv, batch.chunks);
    const heads = range(mesh.all.size).map((rank) => headsOf(context.model.config, this.assignment.parallel, rank));
    return batchShardedInputs(context, { group: mesh.all, heads, kv }, batch.everyGroup);
  }

  private counted(strategy: FfnStrategy & { slicing: Slicing }): FfnStrategy {
    if (tpSizeOf(this.assignment.parallel) > 1) this.steps[strategy.slicing] = (this.steps[strategy.slicing] ?? 0) + 1;
    return strategy;
  }

  private newBalancer(): ExpertLoadBalancer | undefined {
    const { model, kernels } = this.context;
    const { config } = model;
    const { parallel, instances, maxStepTokens } = this.assignment;
    if (!config.moe || epSizeOf(config, parallel) === 1) return undefined;
    return new ExpertLoadBalancer({
      kernels,
      moe: config.moe,
      hiddenSize: config.hiddenSize,
      weights: this.weights,
      devices: parallel.devices,
      owners: range(config.moe.experts).map((expert) => expertOwner(config, parallel, expert)),
      slots: parallel.spareExperts ?? 0,
      maxTokens: maxStepTokens,
      join: (purpose, bulk) => this.join(purpose, ranksOfNodes(instances, parallel.devices), bulk),
    });
  }

  private join(purpose: string, ranks: RankAddress[], bulk = false): ProcessGroup {
    const { communicator, timeoutMs } = this.context;
    const group = communicator.newGroup({ ...groupIdOf(this.assignment.scope, purpose), ranks, timeoutMs, bulk });
    if (this.stepNumber > 0) group.beginStep(this.stepNumber);
    this.groups.set(purpose, group);
    return group;
  }
}

/** In a larger batch, the arithmetic takes far longer than the overhead that a graph saves. */
const maxGraphBatch = 64;
const maxGraphs = 32;
const minGraphPages = 32;

/** Whether every chunk decodes one token, so that the step differs from the last only in its data. */
function fitsGraph(chunks: Chunk[]): boolean {
  return chunks.length <= maxGraphBatch && chunks.every(({ tokenIds, draw }) => tokenIds.length === 1 && draw);
}

/**
 * Replays recorded decode steps, as vLLM does CUDA graphs. There is one for each batch size and power of two of the
 * context length that was used recently.
 */
class DecodeGraphCache {
  /** The least recently used comes first. */
  private readonly recent = new Map<string, { inputs: PagedInputs; graph: RecordedGraph<Logits> }>();

  constructor(
    private readonly recorder: GraphRecorder,
    private readonly workspace: Workspace,
    private readonly kv: KvCache,
    private readonly transformer: Transformer,
  ) {}

  async run(chunks: Chunk[], strategy: FfnStrategy): Promise<Logits> {
    const { recent, recorder, workspace } = this;
    let maxPages = minGraphPages;
    for (const { pages } of chunks) while (maxPages < pages.length) maxPages *= 2;
    const key = `${chunks.length} ${maxPages}`;
    let entry = recent.get(key);
    if (entry) {
      entry.inputs.refill(chunks);
      await entry.graph.replay();
    } else {
      const inputs = pagedInputs({ kernels: recorder.kernels, workspace }, this.kv, chunks, maxPages);
      entry = { inputs, graph: await recorder.record(() => this.transformer.forward(inputs, strategy)) };
    }
    recent.delete(key);
    recent.set(key, entry);
    const [oldest = key] = recent.keys();
    if (recent.size > maxGraphs) recent.delete(oldest);
    return entry.graph.result;
  }
}
