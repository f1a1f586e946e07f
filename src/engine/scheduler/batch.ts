import type { RingKind } from "../../parallel/ring/choice.js";
import type { Deal } from "../../parallel/ring/deal.js";
import type { Sampling } from "../../protocol/generation.js";
import type { SampleHistory } from "../../tensor/index.js";

export type PageCopy = [from: number, to: number];

/** The next tokens of one sequence. */
export interface Chunk {
  /** The position of the first. */
  start: number;
  tokenIds: number[];
  pages: number[];
  /** In `cp`, the nodes that the tokens are on, from the first of the sequence to the last of the chunk. */
  deals?: Deal[];
  /** Present when the chunk reaches the end of its sequence, so that a token is drawn after it. */
  draw?: { sampling: Sampling; history: SampleHistory };
}

/** What one attention group does in one step. Ranks keep nothing about a sequence but its pages. */
export interface Batch {
  /** Made first, in order. */
  copies: PageCopy[];
  /** Those that decode come first. */
  chunks: Chunk[];
  /** In `cp`, what prefill passes round the ring. Decoding always passes Q. */
  ring?: RingKind;
  /** With attention by batch, the chunks of each of the node's groups: every rank projects all of their tokens. */
  everyGroup?: Chunk[][];
}

export const emptyBatch: Batch = { copies: [], chunks: [] };

/** How many chunks of one token a batch starts with. */
export function decodingChunks(chunks: Chunk[]): number {
  const first = chunks.findIndex(({ tokenIds }) => tokenIds.length > 1);
  return first < 0 ? chunks.length : first;
}
