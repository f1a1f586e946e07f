import { createHash } from "node:crypto";
import type { RolloutConfig } from "../protocol/rollout-config.js";
import type { PromptRow } from "./prompts.js";

// Output files and users' results depend on both functions, so neither may ever change its answers.

/** The same for two jobs that make the same samples, whatever they are called and wherever their files lie. */
export function jobDigest({ service, samplesPerPrompt, sampling }: RolloutConfig, rows: PromptRow[]): string {
  const { maxTokens, temperature, topP, topK, minP, seed, stop = [], ignoreEos } = sampling;
  const settings = [service.name, samplesPerPrompt, maxTokens, temperature, topP, topK, minP, seed, stop, ignoreEos];
  const hash = createHash("sha256").update(JSON.stringify(settings));
  for (const row of rows) hash.update(JSON.stringify([row.input, row.maxTokens], sortKeys));
  return hash.digest("hex").slice(0, 16);
}

/** Hashed and not added, so that jobs with seeds 1 and 2 share no noise. */
export function promptSeed(jobSeed: number, promptIndex: number): number {
  return createHash("sha256").update(`${jobSeed}:${promptIndex}`).digest().readUIntBE(0, 6);
}

function sortKeys(_key: string, value: unknown): unknown {
  if (typeof value !== "object" || value === null || Array.isArray(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
}
