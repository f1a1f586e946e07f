import { createHash } from "node:crypto";
import type { RolloutConfig } from "../protocol/rollout-config.js";
import type { PromptRow } from "./prompts.js";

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
