import { ffnShardOf } from "../distributed/device-mesh.js";
import {
  type Box,
  evenPart,
  lengthOf,
  type Placement,
  partContaining,
  type Shard,
  type Span,
} from "../distributed/reshard/placement.js";
import type { Slicing } from "../protocol/engine-settings.js";
import { range } from "../support/collections.js";
import type { ModelConfig } from "./config.js";
import type { TensorRole, TensorSpec } from "./tensor-specs.js";

export const parallelLayouts = ["ep", "tp", "cp"] as const;
export type ParallelLayout = (typeof parallelLayouts)[number];

/** Options that are fixed when a unit loads its model. One that is absent is off, or is chosen for each step. */
export interface ParallelOptions {
  /**
   * How many ways tensor parallelism shards a feed-forward block's hidden width. The other ranks shard its inner width.
   */
  hiddenWays?: number;
  slicing?: Slicing;
  overlap?: boolean;
  /** In `tp`, a sequence's KV is on one rank, with all its heads. */
  attentionByBatch?: true;
  int8?: true;
  /** In `ep`, the room that each rank has in each layer for copies of hot experts. */
  spareExperts?: number;
}

/** A layout on a unit of some size. The functions below derive from it what each rank holds. */
export interface ParallelConfig extends ParallelOptions {
  layout: ParallelLayout;
  nodes: number;
  devices: number;
}

/** The tensor-parallel size: the number of ranks over which each layer is sharded. */
export function tpSizeOf({ layout, devices }: ParallelConfig): number {
  return layout === "ep" ? 1 : devices;
}

/** The expert-parallel size: the number of ranks over which whole experts are spread. They step together. */
export function epSizeOf(config: ModelConfig, { layout, nodes, devices }: ParallelConfig): number {
  return layout === "ep" && config.moe ? nodes * devices : 1;
}

/** The number of a node's ranks that shard a sequence's KV by head. They form one attention group. */
export function attentionTpSizeOf(parallel: ParallelConfig): number {
  return parallel.layout === "tp" && parallel.attentionByBatch ? 1 : tpSizeOf(parallel);
}

/** The context-parallel size: the number of nodes over which a sequence's tokens are spread. */
export function cpSizeOf({ layout, nodes }: ParallelConfig): number {
  return layout === "cp" ? nodes : 1;
}

export function attentionGroupsPerNode(parallel: ParallelConfig): number {
  return parallel.devices / attentionTpSizeOf(parallel);
}

export interface HeadShard {
  query: Span;
  kv: Span;
}

/**
 * The attention heads of a rank. A head is never split. With enough KV heads, ranks divide them and take their query
 * heads along. With fewer, each KV head is replicated on several ranks, which divide its query heads, and a rank may be
 * left with none.
 */
export function headsOf(
  { heads, kvHeads }: Pick<ModelConfig, "heads" | "kvHeads">,
  parallel: ParallelConfig,
  rank: number,
): HeadShard {
  const ways = tpSizeOf(parallel);
  const perKvHead = heads / kvHeads;
  if (kvHeads >= ways) {
    const kv = evenPart(kvHeads, ways, rank % ways);
    return { kv, query: scaled(kv, perKvHead) };
  }
  const kvHead = partContaining(ways, kvHeads, rank % ways);
  const sharers = evenPart(ways, kvHeads, kvHead);
  const [start, end] = evenPart(perKvHead, lengthOf(sharers), (rank % ways) - sharers[0]);
  const first = kvHead * perKvHead;
  return { kv: [kvHead, start < end ? kvHead + 1 : kvHead], query: [first + start, first + end] };
}

/** Whether a rank with these heads has no KV heads, or has only replicas of those on an earlier rank of the node. */
export function repeatsKv({ heads, kvHeads }: ModelConfig, { query, kv }: HeadShard): boolean {
  return lengthOf(kv) === 0 || query[0] !== (kv[0] * heads) / kvHeads;
}

/**
 * The axis along which tensor parallelism shards each tensor, and what it is sharded by. For a feed-forward matrix that
 * axis is the inner width, and the other may be sharded too. A tensor that is not listed is replicated.
 */
const shardAxes: Partial<Record<TensorRole, [axis: keyof Box, by: keyof HeadShard | "evenly" | "block"]>> = {
  embedding: ["rows", "evenly"],
  head: ["rows", "evenly"],
  query: ["rows", "query"],
  key: ["rows", "kv"],
  value: ["rows", "kv"],
  queryBias: ["cols", "query"],
  keyBias: ["cols", "kv"],
  valueBias: ["cols", "kv"],
  queryNorm: ["cols", "query"],
  keyNorm: ["cols", "kv"],
  queryExpansion: ["rows", "query"],
  latentExpansion: ["rows", "query"],
  attentionOutput: ["cols", "query"],
  denseGate: ["rows", "block"],
  denseUp: ["rows", "block"],
  denseDown: ["cols", "block"],
  sharedGate: ["rows", "block"],
  sharedUp: ["rows", "block"],
  sharedDown: ["cols", "block"],
  expertGate: ["rows", "block"],
  expertUp: ["rows", "block"],
  expertDown: ["cols", "block"],
};

/** The rank that holds an expert, within its expert-parallel group. */
export function expertOwner(config: ModelConfig, parallel: ParallelConfig, expert: number): number {
  return partContaining(config.moe?.experts ?? 1, epSizeOf(config, parallel), expert);
}

/** A rank's shard of a tensor, which may be empty. Undefined for another rank's expert. */
export function shardBoxOf(
  config: ModelConfig,
  parallel: ParallelConfig,
  rank: number,
  tensor: TensorSpec,
): Box | undefined {
  const { expert, role } = tensor;
  if (expert !== undefined && expertOwner(config, parallel, expert) !== rank % epSizeOf(config, parallel))
    return undefined;
  const box: Box = { rows: [0, tensor.rows], cols: [0, tensor.columns] };
  const cut = shardAxes[role];
  const ways = tpSizeOf(parallel);
  const sharedByHeads = config.qkNorm && (role === "queryNorm" || role === "keyNorm");
  if (!cut || ways === 1 || sharedByHeads) return box;
  const [axis, by] = cut;
  const length = lengthOf(box[axis]);
  if (by === "block") {
    const { hidden, inner } = ffnShardOf(ways, parallel.hiddenWays ?? 1, rank % ways, config.hiddenSize, length);
    return axis === "rows" ? { rows: inner, cols: hidden } : { rows: hidden, cols: inner };
  }
  box[axis] =
    by === "evenly"
      ? evenPart(length, ways, rank % ways)
      : scaled(headsOf(config, parallel, rank)[by], length / (by === "kv" ? config.kvHeads : config.heads));
  return box;
}

/** A layout within a larger set of nodes, such as both sides of a switch. Its node i is `nodeIndexes[i]` there. */
export interface MappedParallelConfig extends ParallelConfig {
  nodeIndexes: number[];
}

/** The placement of the weights: for each tensor, the shard that each rank holds. */
export function weightPlacement(
  config: ModelConfig,
  parallel: MappedParallelConfig,
  tensors: readonly TensorSpec[],
): Placement {
  const { devices, nodeIndexes } = parallel;
  const ranks = nodeIndexes.flatMap((node) => range(devices).map((device) => node * devices + device));
  // Most tensors are placed like many others. They share one list, which `planTransfers` then cuts only once.
  const lists = new Map<string, Shard[]>();
  const shardsOf = (tensor: TensorSpec): Shard[] => {
    const { role, rows, columns, expert } = tensor;
    const kind = `${role} ${rows} ${columns} ${expert === undefined ? "" : expertOwner(config, parallel, expert)}`;
    const shards =
      lists.get(kind) ??
      ranks.flatMap((rank, member) => {
        const box = shardBoxOf(config, parallel, member, tensor);
        return box ? [{ rank, box }] : [];
      });
    lists.set(kind, shards);
    return shards;
  };
  return new Map(tensors.map((tensor) => [tensor.name, shardsOf(tensor)]));
}

/** The heads whose KV a rank stores. */
export function kvHeadsOf(config: ModelConfig, parallel: ParallelConfig, rank: number): Span {
  return attentionTpSizeOf(parallel) === 1 ? [0, config.kvHeads] : headsOf(config, parallel, rank).kv;
}

/** Some tokens' KV, and the attention groups that hold a copy of it. */
export interface KvRun {
  id: string;
  holders: { nodeIndex: number; group: number }[];
}

/** The placement of the KV cache. Each run counts as a tensor of [1, KV heads]. */
export function kvPlacement(config: ModelConfig, parallel: ParallelConfig, runs: readonly KvRun[]): Placement {
  const ways = attentionTpSizeOf(parallel);
  const shardsOf = ({ holders }: KvRun): Shard[] =>
    holders.flatMap(({ nodeIndex, group }) =>
      range(ways).map((slice) => ({
        rank: nodeIndex * parallel.devices + group * ways + slice,
        box: { rows: [0, 1], cols: kvHeadsOf(config, parallel, slice) },
      })),
    );
  return new Map(runs.map((run) => [run.id, shardsOf(run)]));
}

function scaled([start, end]: Span, factor: number): Span {
  return [start * factor, end * factor];
}
