import type { RingVariant } from "../../distributed/ring/attention.js";
import type { TokenSharding } from "../../distributed/ring/token-sharding.js";
import type { SampledToken, SampleHistory } from "../../kernels/index.js";
import { attentionGroupsPerNode, attentionTpSizeOf, type ParallelConfig, tpSizeOf } from "../../model/layouts.js";
import type { SamplingParams } from "../../protocol/generation.js";
import { range } from "../../support/collections.js";

export type PageCopy = [from: number, to: number];

/** The next tokens of one sequence. */
export interface Chunk {
  /** The position of the first. */
  start: number;
  tokenIds: number[];
  pages: number[];
  /** In `cp`, the nodes that the tokens are on, from the first of the sequence to the last of the chunk. */
  deals?: TokenSharding[];
  /** Present when the chunk reaches the end of its sequence, so that a token is drawn after it. */
  draw?: { sampling: SamplingParams; history: SampleHistory };
}

/** What one attention group does in one step. Ranks keep nothing about a sequence but its pages. */
export interface Batch {
  /** Made first, in order. */
  copies: PageCopy[];
  /** Those that decode come first. */
  chunks: Chunk[];
  /** In `cp`, what prefill passes round the ring. Decoding always passes Q. */
  ring?: RingVariant;
  /** With attention by batch, the chunks of each of the node's groups: every rank projects all of their tokens. */
  everyGroup?: Chunk[][];
}

export const emptyBatch: Batch = { copies: [], chunks: [] };

/** How many chunks of one token a batch starts with. */
export function decodingChunks(chunks: Chunk[]): number {
  const first = chunks.findIndex(({ tokenIds }) => tokenIds.length > 1);
  return first < 0 ? chunks.length : first;
}

const isShardedByBatch = (grid: ParallelConfig): boolean => attentionTpSizeOf(grid) < tpSizeOf(grid);

/** What a device is told of a step that has a batch for each attention group. */
export function batchForDevice(grid: ParallelConfig, batches: Batch[], device: number): Batch {
  const { copies, chunks, ring } = batches[Math.floor(device / attentionTpSizeOf(grid))] ?? emptyBatch;
  if (!isShardedByBatch(grid)) return { copies, chunks, ring };
  return { copies, chunks, everyGroup: range(grid.devices).map((group) => batches[group]?.chunks ?? []) };
}

/** Each attention group's draws, from each device's share of them. */
export function sampledByGroup(grid: ParallelConfig, batches: Batch[], shares: SampledToken[][]): SampledToken[][] {
  const groups = range(attentionGroupsPerNode(grid));
  const ways = attentionTpSizeOf(grid);
  if (!isShardedByBatch(grid)) return groups.map((group) => shares.slice(group * ways, (group + 1) * ways).flat());
  const all = shares.flat();
  return groups.map((group) => all.splice(0, batches[group]?.chunks.filter(({ draw }) => draw).length ?? 0));
}
