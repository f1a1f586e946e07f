import type { Address, Endpoint, Group } from "../../collective/types.js";
import type { StepCut, Tokens } from "../../model/forward/block.js";
import { Tape } from "../../model/forward/tape.js";
import { type Logits, Transformer } from "../../model/forward/transformer.js";
import { expertOwner, expertWays, headsOf, repeatsKv, ringSize, sliceWays } from "../../parallel/layouts.js";
import { Mesh } from "../../parallel/mesh.js";
import { lastNodeOf } from "../../parallel/ring/deal.js";
import type { Slicing } from "../../planner/cost/slicing.js";
import { range, sumOf } from "../../support/collections.js";
import { type Kernels, rowOf, type SampledToken, Sampler } from "../../tensor/index.js";
import type { Workspace } from "../../tensor/workspace.js";
import type { Model } from "../model.js";
import type { Batch } from "../scheduler/batch.js";
import { stepCutter } from "../tuning.js";
import { Balancer } from "./balancer.js";
import { batchShardedTokens } from "./batch-attention.js";
import { DecodeRecordings, isRecordable } from "./decode-recordings.js";
import { KvCache } from "./kv-cache.js";
import { flowOf, type Post, ranksOf } from "./orders.js";
import { pagedTokens } from "./paged-attention.js";
import { ringTokens } from "./ring-attention.js";
import { WeightStore } from "./weight-store.js";

/** What a rank has for as long as it lives. */
export interface Equipment {
  model: Model;
  arena: Float32Array;
  endpoint: Endpoint;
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
export class Replica {
  readonly weights: WeightStore;
  readonly kv: KvCache;
  private readonly rank: number;
  private readonly groups = new Map<string, Group>();
  private readonly transformer: Transformer;
  private readonly recordings: DecodeRecordings;
  private readonly ring: Group | undefined;
  private readonly mesh: Mesh | undefined;
  private readonly sampler: Sampler;
  private readonly balancer: Balancer | undefined;
  private readonly cutOf: ReturnType<typeof stepCutter>;
  private readonly steps: RankFigures["steps"] = {};
  private stepNumber = 0;

  constructor(
    private readonly equipment: Equipment,
    private readonly post: Post,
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
    this.ring = ringSize(grid) > 1 ? this.join("ring", sameHeads) : undefined;
    this.cutOf = stepCutter(model, grid);
    this.balancer = this.newBalancer();
    const joinInNode = (purpose: string, devices: number[]): Group =>
      this.join(
        purpose,
        devices.map((member) => ({ instance, device: member })),
      );
    this.mesh = sliceWays(grid) > 1 ? new Mesh(kernels, grid.devices, grid.hiddenWays ?? 1, joinInNode) : undefined;
    const tape = new Tape(kernels);
    this.transformer = new Transformer({
      config,
      kernels: tape.kernels,
      tape,
      workspace,
      weight: (role, layer, expert) => this.weights.matrix({ role, layer, expert }),
      repeatsKv: repeatsKv(config, headsOf(config, grid, this.rank)),
      mesh: this.mesh,
      board: endpoint.board,
      timeoutMs: equipment.timeoutMs,
      experts: this.balancer,
    });
    this.recordings = new DecodeRecordings(tape, workspace, this.kv, this.transformer);
  }

  weightsAt(stageOffsets: number[]): WeightStore {
    return new WeightStore(this.equipment.arena, this.equipment.model, this.post.grid, this.rank, stageOffsets);
  }

  /** Returns this rank's share of the draws. The shares of an attention group follow one another in rank order. */
  async step(step: number, batch: Batch): Promise<SampledToken[]> {
    const { kv, ring } = this;
    this.stepNumber = step;
    for (const group of this.groups.values()) group.beginStep(step);
    this.equipment.endpoint.board?.beginStep();
    kv.copy(batch.copies);
    const run = (): Promise<Logits> => this.forward(batch);
    const { first, rows } = await (this.balancer?.beside(run) ?? run());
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

  private tokensOf(batch: Batch): Tokens {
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

  private counted(cut: StepCut & { slicing: Slicing }): StepCut {
    if (sliceWays(this.post.grid) > 1) this.steps[cut.slicing] = (this.steps[cut.slicing] ?? 0) + 1;
    return cut;
  }

  private newBalancer(): Balancer | undefined {
    const { model, kernels } = this.equipment;
    const { config } = model;
    const { grid, instances, maxStepTokens } = this.post;
    if (!config.moe || expertWays(config, grid) === 1) return undefined;
    return new Balancer({
      kernels,
      moe: config.moe,
      hiddenSize: config.hiddenSize,
      weights: this.weights,
      devices: grid.devices,
      owners: range(config.moe.experts).map((expert) => expertOwner(config, grid, expert)),
      slots: grid.spareExperts ?? 0,
      maxTokens: maxStepTokens,
      join: (purpose, bulk) => this.join(purpose, ranksOf(instances, grid.devices), bulk),
    });
  }

  private join(purpose: string, ranks: Address[], bulk = false): Group {
    const { endpoint, timeoutMs } = this.equipment;
    const group = endpoint.group({ ...flowOf(this.post.term, purpose), ranks, timeoutMs, bulk });
    if (this.stepNumber > 0) group.beginStep(this.stepNumber);
    this.groups.set(purpose, group);
    return group;
  }
}
