import { setMaxListeners } from "node:events";
import { type RolloutConfig, type RolloutProgress, unfinishedPathOf } from "../../protocol/rollout.js";
import type { Clock } from "../../support/clock.js";
import { InputError, messageOf } from "../../support/errors.js";
import { confineToClaims } from "../../support/volume.js";
import { hasUnfinished, partFileOf, type UnfinishedPrompt, writeUnfinished } from "./carry-over.js";
import { type DatasetPrompt, PromptDataset } from "./dataset.js";
import { GatewayClient, Retrier, tokenizeRow } from "./gateway-client.js";
import { SampleGenerator, type SampleGroup } from "./generator.js";
import { OutputFile, type SampleRecord } from "./output.js";

/** The gateway's default limit on the sequences of one request. */
const maxSamplesPerRequest = 1024;
const tokenizeConcurrency = 16;
/** Tokenised prompts are cached up to this many tokens in all. The rest are tokenised again when their turn comes. */
const maxCachedTokens = 2 ** 21;

const fractionReached = new Error("the job has made its fraction of the samples");

type Tokenized = Pick<SampleGroup, "tokenIds" | "maxTokens">;

/** Runs a RolloutJob: it generates the samples that the output file lacks, so a restarted job resumes where it was. */
export class RolloutRunner {
  private readonly stop = new AbortController();
  private readonly client: GatewayClient;
  private readonly retrier: Retrier;
  private readonly generator: SampleGenerator;
  private readonly eta = new EtaEstimator();
  private readonly startedAt: number;
  private readonly tokenized = new Map<number, Tokenized>();
  private dataset: PromptDataset | undefined;
  private output: OutputFile | undefined;

  constructor(
    private readonly config: RolloutConfig,
    private readonly clock: Clock,
    apiKey?: string,
  ) {
    setMaxListeners(0, this.stop.signal);
    this.client = new GatewayClient(config.gatewayUrl, apiKey, this.stop.signal);
    this.retrier = new Retrier(clock, config.patienceMs, this.stop.signal);
    this.generator = new SampleGenerator(config, this.client, this.retrier, this.stop.signal);
    this.startedAt = clock.now();
  }

  get progress(): RolloutProgress {
    const { prompts = 0, samples: samplesTotal = 0, budgetTokens = 0 } = this.dataset ?? {};
    const { samples: samplesDone = 0, tokens: tokensDone = 0 } = this.output ?? {};
    const { tokensInFlight } = this.generator;
    const tokens = tokensDone + tokensInFlight;
    const now = this.clock.now();
    const counts = {
      tokens,
      samplesDone,
      samplesLeft: this.samplesWanted - samplesDone,
      budgetTokens: budgetTokens * (1 - samplesDone / samplesTotal) - tokensInFlight,
    };
    const secondsLeft = this.output && this.eta.secondsLeft(now, counts);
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
    // The epsilon absorbs rounding: in floating point, 0.55 × 100 is a little over 55.
    return Math.ceil((this.config.stopAfterFraction ?? 1) * (this.dataset?.samples ?? 0) - 1e-9);
  }

  private async complete(): Promise<void> {
    const { config } = this;
    const carryPath = config.stopAfterFraction === undefined ? undefined : unfinishedPathOf(config.output.path);
    const paths = [config.prompts?.path, config.carryOver?.path, config.output.path];
    await confineToClaims([...paths, carryPath, carryPath && partFileOf(carryPath)], config.claimPaths);
    const dataset = await PromptDataset.open(config);
    this.dataset = dataset;
    const hasCarryFile = carryPath !== undefined && (await hasUnfinished(carryPath, dataset.job));
    const output = await OutputFile.open(config.output.path, dataset);
    this.output = output;
    const wasDone = output.samples >= this.samplesWanted;
    try {
      if (!wasDone) await this.generate(dataset, output);
    } catch (error) {
      if (error !== fractionReached) throw error;
    } finally {
      output.close();
    }
    // The output is on disk by now, so a crash cannot leave a sample in neither file.
    if (!carryPath || (hasCarryFile && wasDone)) return;
    await writeUnfinished(carryPath, dataset.job, this.unfinished(dataset, output));
  }

  private async generate(dataset: PromptDataset, output: OutputFile): Promise<void> {
    const { samplesPerPrompt, concurrency } = this.config;
    // Every row is tokenised first, so that a bad one is found before any work is done.
    let tokens = 0;
    await this.inParallel(dataset.read(), tokenizeConcurrency, async (prompt) => {
      if (missingSamples(prompt, output).length === 0) return;
      const tokenized = await this.tokenize(prompt);
      tokens += tokenized.tokenIds.length;
      if (tokens <= maxCachedTokens) this.tokenized.set(prompt.index, tokenized);
    });
    const write = (record: SampleRecord): void => this.write(record, output);
    const size = Math.min(Math.max(samplesPerPrompt, dataset.samplesPerPrompt), concurrency, maxSamplesPerRequest);
    await this.inParallel(pendingGroups(dataset, output, size), Math.floor(concurrency / size), async (pending) => {
      const { prompt } = pending;
      const group = { ...pending, ...(this.tokenized.get(prompt.index) ?? (await this.tokenize(prompt))) };
      await this.retrier.run(prompt.where, () => this.generator.generate(group, output, write));
    });
  }

  private async tokenize(prompt: DatasetPrompt): Promise<Tokenized> {
    const { tokenIds, maxNewTokens } = await tokenizeRow(this.client, this.retrier, prompt);
    this.retrier.markProgress();
    return { tokenIds, maxTokens: Math.min(prompt.maxTokens, maxNewTokens) };
  }

  private write(record: SampleRecord, output: OutputFile): void {
    try {
      output.append(record);
      const stopsEarly = this.config.stopAfterFraction !== undefined;
      if (stopsEarly && output.samples >= this.samplesWanted) this.abort(fractionReached);
    } catch (error) {
      this.abort(error);
    }
  }

  private async *unfinished(dataset: PromptDataset, output: OutputFile): AsyncGenerator<UnfinishedPrompt> {
    for await (const prompt of dataset.read()) {
      const { index, carried, maxTokens, seed, columns } = prompt;
      const samples = missingSamples(prompt, output).map((sample_index) => ({
        sample_index,
        pieces: this.generator.segmentsOf(prompt, sample_index),
      }));
      const origin = carried?.origin ?? { job: dataset.job, prompt_index: index };
      if (samples.length > 0) yield { origin, input: prompt.input, max_tokens: maxTokens, seed, columns, samples };
    }
  }

  /** Runs `work` on `concurrency` items at a time. The first failure aborts the rest, and is thrown once they end. */
  private async inParallel<Item>(
    items: AsyncIterable<Item>,
    concurrency: number,
    work: (item: Item) => Promise<void>,
  ): Promise<void> {
    const running = new Set<Promise<void>>();
    let wake = (): void => {};
    try {
      for await (const item of items) {
        this.stop.signal.throwIfAborted();
        const task = work(item)
          .catch((error) => this.abort(error))
          .then(() => {
            running.delete(task);
            wake();
          });
        if (running.add(task).size < concurrency) continue;
        await new Promise<void>((resolve) => {
          wake = resolve;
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
  dataset: PromptDataset,
  output: OutputFile,
  size: number,
): AsyncGenerator<Omit<SampleGroup, keyof Tokenized>> {
  for await (const prompt of dataset.read()) {
    const missing = missingSamples(prompt, output);
    while (missing.length > 0) yield { prompt, sampleIndices: missing.splice(0, size) };
  }
}

const windowMs = 15_000;
const minWindowMs = 1000;

interface TokenProgress {
  /** The output tokens of finished samples and of those in flight. */
  tokens: number;
  samplesDone: number;
  /** Samples that must still finish. */
  samplesLeft: number;
  /** The most tokens that may still be generated. */
  budgetTokens: number;
}

/** Estimates a job's time left from its recent rate of tokens. */
export class EtaEstimator {
  private readonly readings: { atMs: number; tokens: number }[] = [];

  /**
   * Short samples finish first, so their mean length underestimates the rest. This divides all tokens so far,
   * unfinished samples included, by the samples that ended. That is the mean length if a sample is equally likely to
   * end at any token.
   */
  secondsLeft(nowMs: number, { tokens, samplesDone, samplesLeft, budgetTokens }: TokenProgress): number | undefined {
    this.readings.push({ atMs: nowMs, tokens });
    while ((this.readings[1]?.atMs ?? nowMs) < nowMs - windowMs) this.readings.shift();
    const [oldest] = this.readings;
    if (!oldest || nowMs - oldest.atMs < minWindowMs || tokens <= oldest.tokens) return undefined;
    const tokensPerSecond = (1000 * (tokens - oldest.tokens)) / (nowMs - oldest.atMs);
    const expected = samplesDone > 0 ? (samplesLeft * tokens) / samplesDone : budgetTokens;
    return Math.ceil(Math.max(0, Math.min(expected, budgetTokens)) / tokensPerSecond);
  }
}
