import type { StepCut } from "../../model/forward/block.js";
import type { Recording, Tape } from "../../model/forward/tape.js";
import type { Logits, Transformer } from "../../model/forward/transformer.js";
import type { Workspace } from "../../tensor/workspace.js";
import type { Chunk } from "../scheduler/batch.js";
import type { KvCache } from "./kv-cache.js";
import { type PagedTokens, pagedTokens } from "./paged-attention.js";

/** In a larger batch, the arithmetic dwarfs what a recording saves. */
const largestBatch = 64;
const mostRecordings = 32;
const leastRoomPages = 32;

/** Whether every chunk decodes one token, so that the step differs from the last only in its data. */
export function isRecordable(chunks: Chunk[]): boolean {
  return chunks.length <= largestBatch && chunks.every(({ tokenIds, draw }) => tokenIds.length === 1 && draw);
}

/** A recorded decode step for each batch size and power of two of the context that was used lately. */
export class DecodeRecordings {
  /** The least recently used comes first. */
  private readonly recent = new Map<string, { tokens: PagedTokens; recording: Recording<Logits> }>();

  constructor(
    private readonly tape: Tape,
    private readonly workspace: Workspace,
    private readonly kv: KvCache,
    private readonly transformer: Transformer,
  ) {}

  async run(chunks: Chunk[], cut: StepCut): Promise<Logits> {
    const { recent, tape, workspace } = this;
    let roomPages = leastRoomPages;
    for (const { pages } of chunks) while (roomPages < pages.length) roomPages *= 2;
    const key = `${chunks.length} ${roomPages}`;
    let entry = recent.get(key);
    if (entry) {
      entry.tokens.refill(chunks);
      await entry.recording.play();
    } else {
      const tokens = pagedTokens({ kernels: tape.kernels, workspace }, this.kv, chunks, roomPages);
      entry = { tokens, recording: await tape.record(() => this.transformer.forward(tokens, cut)) };
    }
    recent.delete(key);
    recent.set(key, entry);
    const [oldest = key] = recent.keys();
    if (recent.size > mostRecordings) recent.delete(oldest);
    return entry.recording.result;
  }
}
