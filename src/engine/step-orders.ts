import { type Grid, groupsPerNode, kvWays, sliceWays } from "../parallel/layouts.js";
import { range } from "../support/collections.js";
import type { SampledToken } from "../tensor/index.js";
import { type Batch, emptyBatch } from "./scheduler/batch.js";

const isShardedByBatch = (grid: Grid): boolean => kvWays(grid) < sliceWays(grid);

/** What a device is told of a step that has a batch for each attention group. */
export function batchFor(grid: Grid, batches: Batch[], device: number): Batch {
  const { copies, chunks, ring } = batches[Math.floor(device / kvWays(grid))] ?? emptyBatch;
  if (!isShardedByBatch(grid)) return { copies, chunks, ring };
  return { copies, chunks, everyGroup: range(grid.devices).map((group) => batches[group]?.chunks ?? []) };
}

/** Each attention group's draws, from each device's share of them. */
export function drawsByGroup(grid: Grid, batches: Batch[], shares: SampledToken[][]): SampledToken[][] {
  const groups = range(groupsPerNode(grid));
  const ways = kvWays(grid);
  if (!isShardedByBatch(grid)) return groups.map((group) => shares.slice(group * ways, (group + 1) * ways).flat());
  const all = shares.flat();
  return groups.map((group) => all.splice(0, batches[group]?.chunks.filter(({ draw }) => draw).length ?? 0));
}
