import type { RolloutConfig } from "../protocol/rollout-config.js";
import { at, sumOf } from "../support/collections.js";
import type { Piece } from "./carry-over.js";
import type { ChoiceChunk, GatewayClient } from "./client.js";
import { Draft } from "./draft.js";
import type { Prompt } from "./input.js";
import type { SampleRecord } from "./output.js";

/** Samples of one prompt that are asked for together, and so share its prefill. */
export interface Group {
  prompt: Prompt;
  tokenIds: number[];
  maxTokens: number;
  sampleIndices: number[];
}

interface Sink {
  has(promptIndex: number, sampleIndex: number): boolean;
  /** Called at every chunk. */
  moved(): void;
  finished(record: SampleRecord): void;
}

/** Streams groups of samples from the gateway. */
export class Sampler {
  tokensInFlight = 0;
  /** What had come of each unfinished sample when `stop` aborted, by `<prompt>.<sample>`. */
  private readonly interrupted = new Map<string, Piece[]>();

  constructor(
    private readonly config: RolloutConfig,
    private readonly client: GatewayClient,
    private readonly stop: AbortSignal,
  ) {}

  /** All that is known of an unfinished sample. */
  piecesOf({ index, samples }: Prompt, sampleIndex: number): Piece[] {
    const lengthOf = (pieces: Piece[]): number => sumOf(pieces, ({ token_ids }) => token_ids.length);
    const [before, now] = [samples.get(sampleIndex) ?? [], this.interrupted.get(`${index}.${sampleIndex}`) ?? []];
    return lengthOf(now) > lengthOf(before) ? now : before;
  }

  /** One try. Its key stays the same from try to try, so the gateway's journal gives back what was made before. */
  async sample(group: Group, sink: Sink): Promise<void> {
    const { prompt, sampleIndices } = group;
    const missing = sampleIndices.filter((index) => !sink.has(prompt.index, index));
    if (missing.length === 0) return;
    const drafts = new Map(missing.map((_, position) => [position, new Draft()]));
    const read = (chunk: ChoiceChunk): void => {
      const draft = drafts.get(chunk.index);
      if (!draft || chunk.finish_reason === "abort" || this.stop.aborted) return;
      draft.add(chunk);
      this.tokensInFlight += chunk.token_ids.length;
      sink.moved();
      if (!chunk.finish_reason) return;
      drafts.delete(chunk.index);
      this.tokensInFlight -= draft.length;
      sink.finished({
        prompt_index: prompt.index,
        sample_index: at(missing, chunk.index),
        prompt_token_ids: group.tokenIds,
        ...draft.finish(chunk.finish_reason),
        columns: prompt.columns,
        origin: prompt.carried?.origin,
      });
    };
    try {
      const key = `${this.config.jobUid}/${prompt.index}/${sampleIndices[0]}`;
      await this.client.complete(this.requestFor(group, missing), key, read);
    } finally {
      this.tokensInFlight -= sumOf(drafts.values(), (draft) => draft.length);
      for (const [position, draft] of this.stop.aborted ? drafts : []) {
        this.interrupted.set(`${prompt.index}.${at(missing, position)}`, draft.pieces);
      }
    }
    if (drafts.size > 0) throw new Error("the stream ended before its samples did");
  }

  private requestFor({ prompt, tokenIds, maxTokens }: Group, sampleIndices: number[]): object {
    const { service, tier, sampling } = this.config;
    return {
      model: service.name,
      service_tier: tier,
      prompt: tokenIds,
      sample_indices: sampleIndices,
      continue_from: prompt.carried && sampleIndices.map((index) => prompt.samples.get(index)),
      seed: prompt.seed,
      max_tokens: maxTokens,
      temperature: sampling.temperature,
      top_p: sampling.topP,
      top_k: sampling.topK,
      min_p: sampling.minP,
      stop: sampling.stop,
      ignore_eos: sampling.ignoreEos,
      logprobs: 0,
      return_token_ids: true,
    };
  }
}
