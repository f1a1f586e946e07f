import { createHash } from "node:crypto";
import type { RolloutConfig } from "../protocol/rollout-config.js";
import { range } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import { type Piece, readCarryOver } from "./carry-over.js";
import { JobDigest, promptSeed } from "./identity.js";
import { type PromptRow, readPrompts } from "./prompts.js";

/** A row, with all that decides its samples. */
export interface Prompt extends PromptRow {
  index: number;
  seed: number;
  maxTokens: number;
  /** By sample index, what an earlier job made of each. */
  samples: Map<number, Piece[]>;
}

/** A job's prompts. They are read again for each pass, and only a checksum of each is held. */
export class Input {
  job = "";
  samples = 0;
  /** One more than the highest sample index. */
  samplesPerPrompt = 0;
  budgetTokens = 0;
  private carriedPrompts = 0;
  private readonly checksums: number[] = [];

  private constructor(private readonly config: RolloutConfig) {}

  /** Reads every row once, so that a malformed one is found before any work is done. */
  static async survey(config: RolloutConfig): Promise<Input> {
    const input = new Input(config);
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
  async *read(): AsyncGenerator<Prompt> {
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

  private promptOf(row: PromptRow, index: number): Prompt {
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
