import { createHash, type Hash } from "node:crypto";
import type { RolloutConfig } from "../../protocol/rollout.js";
import { range } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { type DatasetRow, readCarryOver, type SampleSegment } from "./carry-over.js";
import { readPrompts } from "./prompts.js";

/** A row, together with everything else that determines its samples. */
export interface DatasetPrompt extends DatasetRow {
  index: number;
  seed: number;
  maxTokens: number;
  /** The tokens that an earlier job already generated, by sample index. */
  samples: Map<number, SampleSegment[]>;
}

/** A job's prompts. The files may not fit in memory, so each pass reads them again and checks each row's checksum. */
export class PromptDataset {
  /**
   * The job's digest. Jobs that generate the same samples share it, whatever their names and wherever their files are.
   */
  job = "";
  samples = 0;
  /** One more than the highest sample index. */
  samplesPerPrompt = 0;
  budgetTokens = 0;
  private carriedPrompts = 0;
  private readonly checksums: number[] = [];

  private constructor(private readonly config: RolloutConfig) {}

  /** Reads every row once, so that a malformed one is found before any work is done. */
  static async open(config: RolloutConfig): Promise<PromptDataset> {
    const dataset = new PromptDataset(config);
    const hash = hashSettings(config);
    for await (const row of dataset.rows()) {
      const { samples, maxTokens } = dataset.promptOf(row, dataset.prompts);
      hash.update(digestTextOf(row));
      if (row.carried) dataset.carriedPrompts += 1;
      dataset.checksums.push(checksumOf(row));
      dataset.samples += samples.size;
      dataset.samplesPerPrompt = Math.max(dataset.samplesPerPrompt, 1 + Math.max(...samples.keys()));
      dataset.budgetTokens += samples.size * maxTokens;
    }
    dataset.job = hash.digest("hex").slice(0, 16);
    return dataset;
  }

  get prompts(): number {
    return this.checksums.length;
  }

  /** Yields carried-over prompts first, since they have waited longest. They take the last indices. */
  async *read(): AsyncGenerator<DatasetPrompt> {
    const changed = (where: string): InputError => new InputError(`${where} changed while the job ran`);
    let position = 0;
    for await (const row of this.rows()) {
      if (checksumOf(row) !== this.checksums[position]) throw changed(row.where);
      yield this.promptOf(row, (position++ - this.carriedPrompts + this.prompts) % this.prompts);
    }
    if (position < this.prompts) throw changed("the number of prompts");
  }

  private async *rows(): AsyncGenerator<DatasetRow> {
    const { carryOver, prompts } = this.config;
    if (carryOver) yield* readCarryOver(carryOver.path);
    if (prompts) yield* readPrompts(prompts);
  }

  private promptOf(row: DatasetRow, index: number): DatasetPrompt {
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

function checksumOf({ where: _, ...content }: DatasetRow): number {
  return createHash("sha256").update(JSON.stringify(content)).digest().readInt32BE();
}

/** Starts a job's digest with its settings. Output files carry the digest, so its computation must never change. */
function hashSettings({ service, samplesPerPrompt, sampling, stopAfterFraction }: RolloutConfig): Hash {
  const { maxTokens, temperature, topP, topK, minP, seed, stop = [], ignoreEos } = sampling;
  const settings = [service.name, samplesPerPrompt, maxTokens, temperature, topP, topK, minP, seed, stop, ignoreEos];
  // A job that went on past its fraction would repeat samples that the next job has taken over.
  if (stopAfterFraction !== undefined) settings.push(stopAfterFraction);
  return createHash("sha256").update(JSON.stringify(settings));
}

/** What a row adds to the job's digest. */
function digestTextOf({ input, maxTokens, carried }: DatasetRow): string {
  return JSON.stringify(carried ? [input, maxTokens, carried] : [input, maxTokens], sortKeys);
}

/**
 * The two numbers are hashed rather than added, so that jobs with seeds 1 and 2 share no sampling noise. Users' results
 * depend on this function, so it must never change.
 */
export function promptSeed(jobSeed: number, promptIndex: number): number {
  return createHash("sha256").update(`${jobSeed}:${promptIndex}`).digest().readUIntBE(0, 6);
}

function sortKeys(_key: string, value: unknown): unknown {
  if (typeof value !== "object" || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
}
