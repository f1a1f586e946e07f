import { setMaxListeners } from "node:events";
import { type RolloutConfig, type RolloutProgress, unfinishedPathOf } from "../../protocol/rollout.js";
import type { Clock } from "../../support/clock.js";
import { InputError, messageOf } from "../../support/errors.js";
import { confineToClaims } from "../../support/volume.js";
import { hasUnfinished, partFileOf, type UnfinishedPrompt, writeUnfinished } from "./carry-over.js";
import { type DatasetPrompt, PromptDataset } from "./dataset.js";
import { GatewayClient, Retrier } from "./gateway-client.js";
import { SampleGenerator, type SampleGroup } from "./generator.js";
import { OutputFile, type SampleRecord } from "./output.js";

/** The gateway's default limit on the sequences of one request. */
const maxSamplesPerRequest = 1024;
const tokenizingAtOnce = 16;
/** Prompts past this many tokens are tokenised a second time, and not held. */
const maxHeldTokens = 2 ** 21;

const fractionReached = new Error("the job has made its fraction of the samples");

type Tokenized = Pick<SampleGroup, "tokenIds" | "maxTokens">;

/** One run of a RolloutJob: it makes the samples that the output file lacks. */
export class RolloutRunner {
  private readonly stop = new AbortController();
  private readonly client: GatewayClient;
  private readonly retrier: Retrier;
  private readonly sampler: SampleGenerator;
  private readonly pace = new EtaEstimator();
  private readonly startedAt: number;
  private readonly tokenized = new Map<number, Tokenized>();
  private input: PromptDataset | undefined;
  private output: OutputFile | undefined;

  constructor(
    private readonly config: RolloutConfig,
    private readonly clock: Clock,
    apiKey?: string,
  ) {
    setMaxListeners(0, this.stop.signal);
    this.client = new GatewayClient(config.gatewayUrl, apiKey, this.stop.signal);
    this.retrier = new Retrier(clock, config.patienceMs, this.stop.signal);
    this.sampler = new SampleGenerator(config, this.client, this.stop.signal);
    this.startedAt = clock.now();
  }

  get progress(): RolloutProgress {
    const { prompts = 0, samples: samplesTotal = 0, budgetTokens = 0 } = this.input ?? {};
    const { samples: samplesDone = 0, tokens: tokensDone = 0 } = this.output ?? {};
    const { tokensInFlight } = this.sampler;
    const tokens = tokensDone + tokensInFlight;
    const now = this.clock.now();
    const standing = {
      tokens,
      samplesDone,
      samplesLeft: this.samplesWanted - samplesDone,
      budgetTokens: budgetTokens * (1 - samplesDone / samplesTotal) - tokensInFlight,
    };
    const secondsLeft = this.output && this.pace.secondsLeft(now, standing);
    const seconds = Math.round(now - this.startedAt) / 1000;
    return { phase: "running", prompts, samplesTotal, samplesDone, tokens, seconds, secondsLeft };
  }

  /** Resolves with the last progress, which says whether the job succeeded. */
  async run(): Promise<RolloutProgress> {
    try {
      await this.complete();
      return { ...this.progress, phase: "succeeded", secondsLeft: undefined };
    } catch (error) {
      const failure = { message: messageOf(error), permanent: error instanceof InputError };
      return { ...this.progress, phase: "failed", secondsLeft: undefined, failure };
    } finally {
      this.client.close();
    }
  }

  /** Ends the run. The first reason given is the one that it reports. */
  abort(reason: unknown): void {
    this.stop.abort(reason);
  }

  private get samplesWanted(): number {
    // 0.55 × 100 is a little over 55.
    return Math.ceil((this.config.stopAfterFraction ?? 1) * (this.input?.samples ?? 0) - 1e-9);
  }

  private async complete(): Promise<void> {
    const { config } = this;
    const keptPath = config.stopAfterFraction === undefined ? undefined : unfinishedPathOf(config.output.path);
    const named = [config.prompts?.path, config.carryOver?.path, config.output.path];
    await confineToClaims([...named, keptPath, keptPath && partFileOf(keptPath)], config.claimPaths);
    const input = await PromptDataset.survey(config);
    this.input = input;
    const kept = keptPath !== undefined && (await hasUnfinished(keptPath, input.job));
    const output = await OutputFile.open(config.output.path, input);
    this.output = output;
    const wasDone = output.samples >= this.samplesWanted;
    try {
      if (!wasDone) await this.generate(input, output);
    } catch (error) {
      if (error !== fractionReached) throw error;
    } finally {
      output.close();
    }
    // The output is on disk by now, so a crash cannot leave a sample in neither file.
    if (keptPath && !(kept && wasDone)) await writeUnfinished(keptPath, input.job, this.unfinished(input, output));
  }

  private async generate(input: PromptDataset, output: OutputFile): Promise<void> {
    const { samplesPerPrompt, concurrency } = this.config;
    // Every row is tokenised first, so that a bad one is found before any work is done.
    let tokens = 0;
    await this.inParallel(input.read(), tokenizingAtOnce, async (prompt) => {
      if (missingSamples(prompt, output).length === 0) return;
      const tokenized = await this.tokenize(prompt);
      tokens += tokenized.tokenIds.length;
      if (tokens <= maxHeldTokens) this.tokenized.set(prompt.index, tokenized);
    });
    const sink = {
      has: (prompt: number, sample: number) => output.has(prompt, sample),
      moved: () => this.retrier.moved(),
      finished: (record: SampleRecord) => this.write(record, output),
    };
    const size = Math.min(Math.max(samplesPerPrompt, input.samplesPerPrompt), concurrency, maxSamplesPerRequest);
    await this.inParallel(pendingGroups(input, output, size), Math.floor(concurrency / size), async (part) => {
      const { prompt } = part;
      const group = { ...part, ...(this.tokenized.get(prompt.index) ?? (await this.tokenize(prompt))) };
      await this.retrier.run(prompt.where, () => this.sampler.sample(group, sink));
    });
  }

  private async tokenize({ where, input, maxTokens }: DatasetPrompt): Promise<Tokenized> {
    const { tokens, max_model_len: context } = await this.retrier.run(where, () => this.client.tokenize(input));
    this.retrier.moved();
    if (tokens.length === 0 || tokens.length >= context) {
      throw new InputError(
        `${where}: the prompt has ${tokens.length} tokens, and this model takes 1 to ${context - 1}`,
      );
    }
    return { tokenIds: tokens, maxTokens: Math.min(maxTokens, context - tokens.length) };
  }

  private write(record: SampleRecord, output: OutputFile): void {
    try {
      output.append(record);
      if (this.config.stopAfterFraction !== undefined && output.samples >= this.samplesWanted)
        this.abort(fractionReached);
    } catch (error) {
      this.abort(error);
    }
  }

  private async *unfinished(input: PromptDataset, output: OutputFile): AsyncGenerator<UnfinishedPrompt> {
    for await (const prompt of input.read()) {
      const { index, carried, maxTokens, seed, columns } = prompt;
      const samples = missingSamples(prompt, output).map((sample_index) => ({
        sample_index,
        pieces: this.sampler.piecesOf(prompt, sample_index),
      }));
      const origin = carried?.origin ?? { job: input.job, prompt_index: index };
      if (samples.length > 0) yield { origin, input: prompt.input, max_tokens: maxTokens, seed, columns, samples };
    }
  }

  /** The first failure stops all the work, and is thrown once the last of it has ended. */
  private async inParallel<Item>(
    items: AsyncIterable<Item>,
    width: number,
    work: (item: Item) => Promise<void>,
  ): Promise<void> {
    const running = new Set<Promise<void>>();
    let makeRoom = (): void => {};
    try {
      for await (const item of items) {
        this.stop.signal.throwIfAborted();
        const task = work(item)
          .catch((error) => this.abort(error))
          .then(() => {
            running.delete(task);
            makeRoom();
          });
        if (running.add(task).size < width) continue;
        await new Promise<void>((resolve) => {
          makeRoom = resolve;
        });
      }
    } catch (error) {
      this.abort(error);
    }
    await Promise.all(running);
    this.stop.signal.throwIfAborted();
  }
}

function missingSamples({ index, samples }: DatasetPrompt, output: OutputFile): number[] {
  return [...samples.keys()].filter((sample) => !output.has(index, sample));
}

async function* pendingGroups(
  input: PromptDataset,
  output: OutputFile,
  size: number,
): AsyncGenerator<Omit<SampleGroup, keyof Tokenized>> {
  for await (const prompt of input.read()) {
    const missing = missingSamples(prompt, output);
    while (missing.length > 0) yield { prompt, sampleIndices: missing.splice(0, size) };
  }
}

const windowMs = 15_000;
const leastWindowMs = 1000;

export interface TokenProgress {
  /** Output tokens of the finished samples, and of those in flight. */
  tokens: number;
  samplesDone: number;
  /** Samples that must still finish. */
  samplesLeft: number;
  /** The most tokens that may still be made. */
  budgetTokens: number;
}

/** Estimates a job's time left from its recent rate of tokens. */
export class EtaEstimator {
  private readonly readings: { atMs: number; tokens: number }[] = [];

  /**
   * Short samples finish first, so their mean length says little of the rest. All tokens so far ÷ samples ended is the
   * mean length if a sample is as likely to end at any token, and counts the unfinished ones too.
   */
  secondsLeft(nowMs: number, { tokens, samplesDone, samplesLeft, budgetTokens }: TokenProgress): number | undefined {
    this.readings.push({ atMs: nowMs, tokens });
    while ((this.readings[1]?.atMs ?? nowMs) < nowMs - windowMs) this.readings.shift();
    const [oldest] = this.readings;
    if (!oldest || nowMs - oldest.atMs < leastWindowMs || tokens <= oldest.tokens) return undefined;
    const tokensPerSecond = (1000 * (tokens - oldest.tokens)) / (nowMs - oldest.atMs);
    const expected = samplesDone > 0 ? (samplesLeft * tokens) / samplesDone : budgetTokens;
    return Math.ceil(Math.max(0, Math.min(expected, budgetTokens)) / tokensPerSecond);
  }
}
