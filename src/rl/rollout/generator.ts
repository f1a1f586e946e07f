import type { RolloutConfig } from "../../protocol/rollout.js";
import { at, sumOf } from "../../support/collections.js";
import type { SampleSegment } from "./carry-over.js";
import type { DatasetPrompt } from "./dataset.js";
import type { ChoiceChunk, GatewayClient, Retrier } from "./gateway-client.js";
import type { OutputFile, SampleRecord } from "./output.js";

/** Samples of one prompt that go in one request, and so share its prefill. */
export interface SampleGroup {
  prompt: DatasetPrompt;
  tokenIds: number[];
  maxTokens: number;
  sampleIndices: number[];
}

/** Streams groups of samples from the gateway. */
export class SampleGenerator {
  tokensInFlight = 0;
  /** The tokens that each unfinished sample had when `stop` aborted, by `<prompt>.<sample>`. */
  private readonly interrupted = new Map<string, SampleSegment[]>();

  constructor(
    private readonly config: RolloutConfig,
    private readonly client: GatewayClient,
    private readonly retrier: Retrier,
    private readonly stop: AbortSignal,
  ) {}

  /** The longest known prefix of an unfinished sample, from this job or an earlier one. */
  segmentsOf({ index, samples }: DatasetPrompt, sampleIndex: number): SampleSegment[] {
    const lengthOf = (segments: SampleSegment[]): number => sumOf(segments, ({ token_ids }) => token_ids.length);
    const [before, now] = [samples.get(sampleIndex) ?? [], this.interrupted.get(`${index}.${sampleIndex}`) ?? []];
    return lengthOf(now) > lengthOf(before) ? now : before;
  }

  /** Makes one attempt. Retries send the same idempotency key, so the gateway's journal replays the earlier tokens. */
  async generate(group: SampleGroup, output: OutputFile, write: (record: SampleRecord) => void): Promise<void> {
    const { prompt, sampleIndices } = group;
    const missing = sampleIndices.filter((index) => !output.has(prompt.index, index));
    if (missing.length === 0) return;
    const streaming = new Map(missing.map((_, position) => [position, new PartialSample()]));
    const read = (chunk: ChoiceChunk): void => {
      const partial = streaming.get(chunk.index);
      if (!partial || chunk.finish_reason === "abort" || this.stop.aborted) return;
      partial.add(chunk);
      this.tokensInFlight += chunk.token_ids.length;
      this.retrier.markProgress();
      if (!chunk.finish_reason) return;
      streaming.delete(chunk.index);
      this.tokensInFlight -= partial.length;
      write({
        prompt_index: prompt.index,
        sample_index: at(missing, chunk.index),
        prompt_token_ids: group.tokenIds,
        ...partial.finish(chunk.finish_reason),
        columns: prompt.columns,
        origin: prompt.carried?.origin,
      });
    };
    try {
      const key = `${this.config.jobUid}/${prompt.index}/${sampleIndices[0]}`;
      await this.client.complete(this.requestFor(group, missing), key, read);
    } finally {
      this.tokensInFlight -= sumOf(streaming.values(), (partial) => partial.length);
      for (const [position, partial] of this.stop.aborted ? streaming : []) {
        this.interrupted.set(`${prompt.index}.${at(missing, position)}`, partial.segments);
      }
    }
    if (streaming.size > 0) throw new Error("the stream ended before its samples did");
  }

  private requestFor({ prompt, tokenIds, maxTokens }: SampleGroup, sampleIndices: number[]): object {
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

export type FinishedSample = Omit<SampleRecord, "prompt_index" | "sample_index" | "prompt_token_ids">;

/** Collects the chunks of one sample, and records which version of the weights generated each token. */
export class PartialSample {
  private readonly tokenIds: number[] = [];
  private readonly logprobs: number[] = [];
  private readonly versions: NonNullable<SampleRecord["weight_versions"]> = [];
  private text = "";

  get length(): number {
    return this.tokenIds.length;
  }

  get segments(): SampleSegment[] {
    return this.versions.map(({ offset, version }, index) => {
      const end = this.versions[index + 1]?.offset;
      return {
        token_ids: this.tokenIds.slice(offset, end),
        logprobs: this.logprobs.slice(offset, end),
        weight_version: version,
      };
    });
  }

  add({ text, token_ids, logprobs, weight_version: version }: ChoiceChunk): void {
    if (version !== undefined && token_ids.length > 0 && version !== this.versions.at(-1)?.version) {
      this.versions.push({ offset: this.length, version });
    }
    for (const id of token_ids) this.tokenIds.push(id);
    for (const logprob of logprobs.token_logprobs) this.logprobs.push(logprob);
    this.text += text;
  }

  finish(reason: string): FinishedSample {
    return {
      token_ids: this.tokenIds,
      logprobs: this.logprobs,
      text: this.text,
      finish_reason: reason,
      weight_version: this.versions.at(-1)?.version ?? "",
      weight_versions: this.versions.length > 1 ? this.versions : undefined,
    };
  }
}
