import type { RingVariant } from "../../distributed/ring/attention.js";
import type { TokenSharding } from "../../distributed/ring/token-sharding.js";
import type { SampledToken, SampleHistory } from "../../kernels/index.js";
import { attentionGroupsPerNode, attentionTpSizeOf, type ParallelConfig, tpSizeOf } from "../../model/layouts.js";
import type { SamplingParams } from "../../protocol/generation.js";
import { range } from "../../support/collections.js";

export type PageCopy = [from: number, to: number];

/** The tokens of one sequence that a step computes: one when decoding, or a chunk of a prefill. */
export interface Chunk {
  /** The position of the first token. */
  start: number;
  tokenIds: number[];
  pages: number[];
  /** In `cp`, the nodes that the tokens are on, from the first of the sequence to the last of the chunk. */
  deals?: TokenSharding[];
  /** Present when the chunk reaches the end of its sequence, so that a token is sampled after it. */
  draw?: { sampling: SamplingParams; history: SampleHistory };
}

/**
 * One attention group's work in one step. Ranks keep nothing about a sequence but its pages. In `cp` the leader sends
 * batches to the other nodes as JSON, so the field names must not change.
 */
export interface Batch {
  /** These are made in order, before the forward pass. */
  copies: PageCopy[];
  /** Decoding chunks come first. */
  chunks: Chunk[];
  /** In `cp`, the ring attention variant of the prefill chunks. Decoding always uses pass-Q. */
  ring?: RingVariant;
  /** With attention by batch, the chunks of each of the node's groups: every rank projects all of their tokens. */
  everyGroup?: Chunk[][];
}

const emptyBatch: Batch = { copies: [], chunks: [] };

/** How many chunks of one token a batch starts with. */
export function decodingChunks(chunks: Chunk[]): number {
  const first = chunks.findIndex(({ tokenIds }) => tokenIds.length > 1);
  return first < 0 ? chunks.length : first;
}

const isShardedByBatch = (parallel: ParallelConfig): boolean => attentionTpSizeOf(parallel) < tpSizeOf(parallel);

/** Picks what one device needs from a step's batches, of which there is one for each attention group. */
export function batchForDevice(parallel: ParallelConfig, batches: Batch[], device: number): Batch {
  const { copies, chunks, ring } = batches[Math.floor(device / attentionTpSizeOf(parallel))] ?? emptyBatch;
  if (!isShardedByBatch(parallel)) return { copies, chunks, ring };
  return { copies, chunks, everyGroup: range(parallel.devices).map((group) => batches[group]?.chunks ?? []) };
}

/** Regroups the tokens that each device sampled by attention group. */
export function sampledByGroup(
  parallel: ParallelConfig,
  batches: Batch[],
  byDevice: SampledToken[][],
): SampledToken[][] {
  const groups = range(attentionGroupsPerNode(parallel));
  const ways = attentionTpSizeOf(parallel);
  if (!isShardedByBatch(parallel))
    return groups.map((group) => byDevice.slice(group * ways, (group + 1) * ways).flat());
  const all = byDevice.flat();
  return groups.map((group) => all.splice(0, batches[group]?.chunks.filter(({ draw }) => draw).length ?? 0));
}
