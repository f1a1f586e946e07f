import { setMaxListeners } from "node:events";
import type { RolloutProgress } from "../protocol/rollout.js";
import type { RolloutConfig } from "../protocol/rollout-config.js";
import type { Clock } from "../support/clock.js";
import { at, range, sumOf } from "../support/collections.js";
import { InputError, messageOf } from "../support/errors.js";
import { type ChoiceChunk, GatewayClient } from "./client.js";
import { Draft } from "./draft.js";
import { jobDigest, promptSeed } from "./identity.js";
import { OutputFile } from "./output.js";
import { type PromptRow, readPrompts } from "./prompts.js";
import { Retrier } from "./retry.js";

/** The gateway's default limit on the sequences of one request. */
const maxSamplesPerRequest = 1024;
const tokenizingAtOnce = 16;

/** Samples of one prompt that are asked for together, and so share its prefill. */
interface Group {
  promptIndex: number;
  where: string;
  tokenIds: number[];
  maxTokens: number;
  sampleIndices: number[];
}

/** One run of a RolloutJob: it makes the samples that the output file lacks. */
export class Rollout {
  private readonly stop = new AbortController();
  private readonly client: GatewayClient;
  private readonly retrier: Retrier;
  private readonly startedAt: number;
  private readonly samplesPerRequest: number;
  private prompts = 0;
  private output: OutputFile | undefined;
  private tokensInFlight = 0;

  constructor(
    private readonly config: RolloutConfig,
    private readonly clock: Clock,
    apiKey?: string,
  ) {
    setMaxListeners(0, this.stop.signal);
    this.client = new GatewayClient(config.gatewayUrl, apiKey, this.stop.signal);
    this.retrier = new Retrier(clock, config.patienceMs, this.stop.signal);
    this.startedAt = clock.now();
    this.samplesPerRequest = Math.min(config.samplesPerPrompt, config.concurrency, maxSamplesPerRequest);
  }

  get progress(): RolloutProgress {
    return {
      phase: "running",
      prompts: this.prompts,
      samplesTotal: this.prompts * this.config.samplesPerPrompt,
      samplesDone: this.output?.samples ?? 0,
      tokens: (this.output?.tokens ?? 0) + this.tokensInFlight,
      seconds: Math.round(this.clock.now() - this.startedAt) / 1000,
    };
  }

  /** Resolves with the last progress, which says whether the job succeeded. */
  async run(): Promise<RolloutProgress> {
    try {
      await this.generate();
      return { ...this.progress, phase: "succeeded" };
    } catch (error) {
      const failure = { message: messageOf(error), permanent: error instanceof InputError };
      return { ...this.progress, phase: "failed", failure };
    } finally {
      this.client.close();
    }
  }

  /** Ends the run. The first reason given is the one that it reports. */
  abort(reason: unknown): void {
    this.stop.abort(reason);
  }

  private async generate(): Promise<void> {
    const { config } = this;
    const rows = await readPrompts(config.prompts);
    this.prompts = rows.length;
    const expected = { job: jobDigest(config, rows), prompts: rows.length, samplesPerPrompt: config.samplesPerPrompt };
    const output = await OutputFile.open(config.output.path, expected);
    this.output = output;
    try {
      // Every row is tokenised first, so that a bad one is found before any work is done.
      const groups: Group[][] = rows.map(() => []);
      await this.inParallel(range(rows.length), tokenizingAtOnce, async (index) => {
        groups[index] = await this.groupsOf(at(rows, index), index, output);
      });
      const requestsAtOnce = Math.floor(config.concurrency / this.samplesPerRequest);
      await this.inParallel(groups.flat(), requestsAtOnce, (group) =>
        this.retrier.run(group.where, () => this.sample(group, output)),
      );
    } finally {
      output.close();
    }
  }

  private async groupsOf(row: PromptRow, promptIndex: number, output: OutputFile): Promise<Group[]> {
    const missing = range(this.config.samplesPerPrompt).filter((index) => !output.has(promptIndex, index));
    if (missing.length === 0) return [];
    const { where } = row;
    const { tokens, max_model_len: context } = await this.retrier.run(where, () => this.client.tokenize(row.input));
    this.retrier.moved();
    if (tokens.length === 0 || tokens.length >= context) {
      throw new InputError(
        `${where}: the prompt has ${tokens.length} tokens, and this model takes 1 to ${context - 1}`,
      );
    }
    const maxTokens = Math.min(row.maxTokens ?? this.config.sampling.maxTokens, context - tokens.length);
    const size = this.samplesPerRequest;
    return range(Math.ceil(missing.length / size)).map((part) => {
      const sampleIndices = missing.slice(part * size, (part + 1) * size);
      return { promptIndex, where, tokenIds: tokens, maxTokens, sampleIndices };
    });
  }

  /** One try. Its key stays the same from try to try, so the gateway's journal gives back what was made before. */
  private async sample(group: Group, output: OutputFile): Promise<void> {
    const { promptIndex, sampleIndices } = group;
    const missing = sampleIndices.filter((index) => !output.has(promptIndex, index));
    if (missing.length === 0) return;
    const drafts = new Map(missing.map((_, position) => [position, new Draft()]));
    const read = (chunk: ChoiceChunk): void => {
      const draft = drafts.get(chunk.index);
      if (!draft || chunk.finish_reason === "abort" || this.stop.signal.aborted) return;
      draft.add(chunk);
      this.tokensInFlight += chunk.token_ids.length;
      this.retrier.moved();
      if (!chunk.finish_reason) return;
      drafts.delete(chunk.index);
      this.tokensInFlight -= draft.length;
      try {
        const place = { prompt_index: promptIndex, sample_index: at(missing, chunk.index) };
        output.append({ ...place, prompt_token_ids: group.tokenIds, ...draft.finish(chunk.finish_reason) });
      } catch (error) {
        this.abort(error);
      }
    };
    try {
      const key = `${this.config.jobUid}/${promptIndex}/${sampleIndices[0]}`;
      await this.client.complete(this.requestFor(group, missing), key, read);
    } finally {
      this.tokensInFlight -= sumOf(drafts.values(), (draft) => draft.length);
    }
    if (drafts.size > 0) throw new Error("the stream ended before its samples did");
  }

  private requestFor(group: Group, sampleIndices: number[]): object {
    const { service, tier, sampling } = this.config;
    return {
      model: service.name,
      service_tier: tier,
      prompt: group.tokenIds,
      sample_indices: sampleIndices,
      seed: promptSeed(sampling.seed, group.promptIndex),
      max_tokens: group.maxTokens,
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

  /** The first failure stops all the work, and is thrown once the last of it has ended. */
  private async inParallel<Item>(items: Item[], width: number, work: (item: Item) => Promise<void>): Promise<void> {
    const queue = items.values();
    const worker = async (): Promise<void> => {
      for (const item of queue) await work(item);
    };
    await Promise.all(range(Math.min(width, items.length)).map(() => worker().catch((error) => this.abort(error))));
    this.stop.signal.throwIfAborted();
  }
}
