import { createHash } from "node:crypto";
import type { RolloutConfig } from "../../protocol/rollout.js";
import { range } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { readCarryOver, type SampleSegment } from "./carry-over.js";
import { type PromptRow, readPrompts } from "./prompts.js";

/** A row, with all that decides its samples. */
export interface DatasetPrompt extends PromptRow {
  index: number;
  seed: number;
  maxTokens: number;
  /** By sample index, what an earlier job made of each. */
  samples: Map<number, SampleSegment[]>;
}

/** A job's prompts. They are read again for each pass, and only a checksum of each is held. */
export class PromptDataset {
  job = "";
  samples = 0;
  /** One more than the highest sample index. */
  samplesPerPrompt = 0;
  budgetTokens = 0;
  private carriedPrompts = 0;
  private readonly checksums: number[] = [];

  private constructor(private readonly config: RolloutConfig) {}

  /** Reads every row once, so that a malformed one is found before any work is done. */
  static async survey(config: RolloutConfig): Promise<PromptDataset> {
    const input = new PromptDataset(config);
    const digest = new JobDigest(config);
    for await (const row of input.rows()) {
      const { samples, maxTokens } = input.promptOf(row, input.prompts);
      digest.add(row);
      if (row.carried) input.carriedPrompts += 1;
      input.checksums.push(checksumOf(row));
      input.samples += samples.size;
      input.samplesPerPrompt = Math.max(input.samplesPerPrompt, 1 + Math.max(...samples.keys()));
      input.budgetTokens += samples.size * maxTokens;
    }
    input.job = digest.finish();
    return input;
  }

  get prompts(): number {
    return this.checksums.length;
  }

  /** Samples that were carried over come first, since they have waited longest. They are numbered last. */
  async *read(): AsyncGenerator<DatasetPrompt> {
    const changed = (where: string): InputError => new InputError(`${where} changed while the job ran`);
    let position = 0;
    for await (const row of this.rows()) {
      if (checksumOf(row) !== this.checksums[position]) throw changed(row.where);
      yield this.promptOf(row, (position++ - this.carriedPrompts + this.prompts) % this.prompts);
    }
    if (position < this.prompts) throw changed("the number of prompts");
  }

  private async *rows(): AsyncGenerator<PromptRow> {
    const { carryOver, prompts } = this.config;
    if (carryOver) yield* readCarryOver(carryOver.path);
    if (prompts) yield* readPrompts(prompts);
  }

  private promptOf(row: PromptRow, index: number): DatasetPrompt {
    const { sampling, samplesPerPrompt } = this.config;
    const samples =
      row.carried?.samples ?? range(samplesPerPrompt).map((sample_index) => ({ sample_index, pieces: [] }));
    return {
      ...row,
      index,
      seed: row.carried?.seed ?? promptSeed(sampling.seed, index),
      maxTokens: row.maxTokens ?? sampling.maxTokens,
      samples: new Map(samples.map(({ sample_index, pieces }) => [sample_index, pieces])),
    };
  }
}

function checksumOf({ where: _, ...content }: PromptRow): number {
  return createHash("sha256").update(JSON.stringify(content)).digest().readInt32BE();
}

// Output files and users' results depend on the digest and the seed, so neither may ever change.

/** The same for two jobs that make the same samples, whatever they are called and wherever their files lie. */
export class JobDigest {
  private readonly hash = createHash("sha256");

  constructor({ service, samplesPerPrompt, sampling, stopAfterFraction }: RolloutConfig) {
    const { maxTokens, temperature, topP, topK, minP, seed, stop = [], ignoreEos } = sampling;
    const settings = [service.name, samplesPerPrompt, maxTokens, temperature, topP, topK, minP, seed, stop, ignoreEos];
    // A job that went on past its fraction would repeat samples that the next job has taken over.
    this.hash.update(JSON.stringify(stopAfterFraction === undefined ? settings : [...settings, stopAfterFraction]));
  }

  add({ input, maxTokens, carried }: PromptRow): void {
    this.hash.update(JSON.stringify(carried ? [input, maxTokens, carried] : [input, maxTokens], sortKeys));
  }

  finish(): string {
    return this.hash.digest("hex").slice(0, 16);
  }
}

/** Hashed and not added, so that jobs with seeds 1 and 2 share no noise. */
export function promptSeed(jobSeed: number, promptIndex: number): number {
  return createHash("sha256").update(`${jobSeed}:${promptIndex}`).digest().readUIntBE(0, 6);
}

function sortKeys(_key: string, value: unknown): unknown {
  if (typeof value !== "object" || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
}
