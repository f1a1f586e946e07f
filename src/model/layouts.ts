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

/** Choices within the layouts, which hold for a unit from its load on. What is absent is off, or left to each step. */
export interface ParallelOptions {
  /** Over how many of the slicing ranks a feed-forward block's hidden width is cut. The rest cut its inner width. */
  hiddenWays?: number;
  slicing?: Slicing;
  overlap?: boolean;
  /** In `tp`, a sequence's KV is on one rank, with all its heads. */
  attentionByBatch?: true;
  int8?: true;
  /** In `ep`, the room that each rank has in each layer for copies of hot experts. */
  spareExperts?: number;
}

/** A layout on a unit of some size. */
export interface ParallelConfig extends ParallelOptions {
  layout: ParallelLayout;
  nodes: number;
  devices: number;
}

/** Over how many ranks a layer is sliced. */
export function tpSizeOf({ layout, devices }: ParallelConfig): number {
  return layout === "ep" ? 1 : devices;
}

/** Over how many ranks whole experts are spread. They step together. */
export function epSizeOf(config: ModelConfig, { layout, nodes, devices }: ParallelConfig): number {
  return layout === "ep" && config.moe ? nodes * devices : 1;
}

/** The ranks of a node that divide a sequence's KV by head. They form one attention group. */
export function attentionTpSizeOf(grid: ParallelConfig): number {
  return grid.layout === "tp" && grid.attentionByBatch ? 1 : tpSizeOf(grid);
}

/** Over how many nodes a sequence's tokens are spread. */
export function cpSizeOf({ layout, nodes }: ParallelConfig): number {
  return layout === "cp" ? nodes : 1;
}

export function attentionGroupsPerNode(grid: ParallelConfig): number {
  return grid.devices / attentionTpSizeOf(grid);
}

export interface HeadShard {
  query: Span;
  kv: Span;
}

/**
 * Heads are never cut. With enough KV heads, ranks divide them and take their query heads along. With fewer,
 * each KV head is repeated on several ranks, which divide its query heads; a rank may be left with none.
 */
export function headsOf(
  { heads, kvHeads }: Pick<ModelConfig, "heads" | "kvHeads">,
  grid: ParallelConfig,
  rank: number,
): HeadShard {
  const ways = tpSizeOf(grid);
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

/** Whether an earlier rank of the node has the same KV heads as a rank with these heads, or that rank has none. */
export function repeatsKv({ heads, kvHeads }: ModelConfig, { query, kv }: HeadShard): boolean {
  return lengthOf(kv) === 0 || query[0] !== (kv[0] * heads) / kvHeads;
}

/**
 * The axis that slicing cuts, and what it is cut by. For a feed-forward matrix it is the inner width, and the other
 * axis may be cut too. Any other tensor is held whole.
 */
const cuts: Partial<Record<TensorRole, [axis: keyof Box, by: keyof HeadShard | "evenly" | "block"]>> = {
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

/** The rank that holds an expert, among the `expertWays` that share them. */
export function expertOwner(config: ModelConfig, grid: ParallelConfig, expert: number): number {
  return partContaining(config.moe?.experts ?? 1, epSizeOf(config, grid), expert);
}

/** What a rank holds of a tensor, which may have no area. Undefined for another rank's expert. */
export function shardBoxOf(
  config: ModelConfig,
  grid: ParallelConfig,
  rank: number,
  tensor: TensorSpec,
): Box | undefined {
  const { expert, role } = tensor;
  if (expert !== undefined && expertOwner(config, grid, expert) !== rank % epSizeOf(config, grid)) return undefined;
  const box: Box = { rows: [0, tensor.rows], cols: [0, tensor.columns] };
  const cut = cuts[role];
  const ways = tpSizeOf(grid);
  const sharedByHeads = config.qkNorm && (role === "queryNorm" || role === "keyNorm");
  if (!cut || ways === 1 || sharedByHeads) return box;
  const [axis, by] = cut;
  const length = lengthOf(box[axis]);
  if (by === "block") {
    const { hidden, inner } = ffnShardOf(ways, grid.hiddenWays ?? 1, rank % ways, config.hiddenSize, length);
    return axis === "rows" ? { rows: inner, cols: hidden } : { rows: hidden, cols: inner };
  }
  box[axis] =
    by === "evenly"
      ? evenPart(length, ways, rank % ways)
      : scaled(headsOf(config, grid, rank)[by], length / (by === "kv" ? config.kvHeads : config.heads));
  return box;
}

/** A grid within a larger set of nodes, such as both sides of a switch: its node i is node `seats[i]` there. */
export interface MappedParallelConfig extends ParallelConfig {
  nodeIndexes: number[];
}

export function weightPlacement(
  config: ModelConfig,
  grid: MappedParallelConfig,
  tensors: readonly TensorSpec[],
): Placement {
  const { devices, nodeIndexes: seats } = grid;
  const ranks = seats.flatMap((seat) => range(devices).map((device) => seat * devices + device));
  // Most tensors are placed like many others. They share one list, which `planTransfers` then cuts only once.
  const lists = new Map<string, Shard[]>();
  const shardsOf = (tensor: TensorSpec): Shard[] => {
    const { role, rows, columns, expert } = tensor;
    const kind = `${role} ${rows} ${columns} ${expert === undefined ? "" : expertOwner(config, grid, expert)}`;
    const shards =
      lists.get(kind) ??
      ranks.flatMap((rank, member) => {
        const box = shardBoxOf(config, grid, member, tensor);
        return box ? [{ rank, box }] : [];
      });
    lists.set(kind, shards);
    return shards;
  };
  return new Map(tensors.map((tensor) => [tensor.name, shardsOf(tensor)]));
}

/** The heads whose KV a rank stores. */
export function kvHeadsOf(config: ModelConfig, grid: ParallelConfig, rank: number): Span {
  return attentionTpSizeOf(grid) === 1 ? [0, config.kvHeads] : headsOf(config, grid, rank).kv;
}

/** Some tokens' KV, and the attention groups that hold a copy of it. */
export interface KvRun {
  id: string;
  holders: { seat: number; group: number }[];
}

/** A run is a tensor of [1, KV heads]. */
export function kvPlacement(config: ModelConfig, grid: ParallelConfig, runs: readonly KvRun[]): Placement {
  const ways = attentionTpSizeOf(grid);
  const shardsOf = ({ holders }: KvRun): Shard[] =>
    holders.flatMap(({ seat, group }) =>
      range(ways).map((slice) => ({
        rank: seat * grid.devices + group * ways + slice,
        box: { rows: [0, 1], cols: kvHeadsOf(config, grid, slice) },
      })),
    );
  return new Map(runs.map((run) => [run.id, shardsOf(run)]));
}

function scaled([start, end]: Span, factor: number): Span {
  return [start * factor, end * factor];
}
