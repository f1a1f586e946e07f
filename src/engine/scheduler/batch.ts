import type { Sampling } from "../../protocol/generation.js";
import type { SampleHistory } from "../../tensor/index.js";

export type PageCopy = [from: number, to: number];

/** The next tokens of one sequence. */
export interface Chunk {
  /** The position of the first. */
  start: number;
  tokenIds: number[];
  pages: number[];
  /** Present when the chunk reaches the end of its sequence, so that a token is drawn after it. */
  draw?: { sampling: Sampling; history: SampleHistory };
}

/** What one attention group does in one step. Ranks keep nothing about a sequence but its pages. */
export interface Batch {
  /** Made first, in order. */
  copies: PageCopy[];
  chunks: Chunk[];
}

export const emptyBatch: Batch = { copies: [], chunks: [] };
