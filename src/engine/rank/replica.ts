import type { Endpoint, Group } from "../../collective/types.js";
import { tensorName } from "../../model/catalogue.js";
import { Transformer } from "../../model/forward/transformer.js";
import type { Workspace } from "../../model/forward/workspace.js";
import { expertOwner, expertWays, sliceWays } from "../../parallel/layouts.js";
import { range } from "../../support/collections.js";
import { type Kernels, rowOf, type SampledToken, Sampler } from "../../tensor/index.js";
import type { Model } from "../model.js";
import type { Batch } from "../scheduler/batch.js";
import { KvCache } from "./kv-cache.js";
import { flowOf, type Post, ranksOf } from "./orders.js";
import { pagedTokens } from "./paged-attention.js";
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

/** A rank in one arrangement: its shards, its groups, and the forward pass over them. */
export class Replica {
  readonly weights: WeightStore;
  readonly kv: KvCache;
  private readonly rank: number;
  private readonly groups: Group[] = [];
  private readonly transformer: Transformer;
  private readonly sampler: Sampler;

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
    const experts = expertWays(config, grid) > 1 ? this.join("experts", instances) : undefined;
    const owners = range(config.moe?.experts ?? 0).map((expert) => expertOwner(config, grid, expert));
    this.transformer = new Transformer({
      config,
      kernels,
      workspace,
      weight: (role, layer, expert) => this.weights.matrix(tensorName(role, layer, expert)),
      kv: (layer) => this.kv.layer(layer),
      slices: sliceWays(grid) > 1 ? this.join("slices", [instance]) : undefined,
      experts: experts && { group: experts, owners, maxTokens: post.maxStepTokens },
    });
  }

  weightsAt(stageOffsets: number[]): WeightStore {
    return new WeightStore(this.equipment.arena, this.equipment.model, this.post.grid, this.rank, stageOffsets);
  }

  /** Returns this rank's share of the draws. The shares of an attention group follow one another in rank order. */
  async step(step: number, { copies, chunks }: Batch): Promise<SampledToken[]> {
    for (const group of this.groups) group.beginStep(step);
    this.kv.copy(copies);
    const { first, rows } = await this.transformer.forward(pagedTokens(this.equipment, this.kv, chunks));
    const draws = chunks.flatMap(({ draw }) => draw ?? []).slice(first, first + rows.rows);
    return draws.map(({ sampling, history }, row) => this.sampler.sample(rowOf(rows, row), sampling, history));
  }

  close(): void {
    for (const group of this.groups) group.close();
  }

  private join(purpose: string, instances: string[]): Group {
    const { endpoint, timeoutMs } = this.equipment;
    const { term, grid } = this.post;
    const group = endpoint.group({ ...flowOf(term, purpose), ranks: ranksOf(instances, grid.devices), timeoutMs });
    this.groups.push(group);
    return group;
  }
}
