import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type RolloutConfigInput, rolloutConfigSchema } from "../../../src/protocol/rollout.js";
import { RolloutRunner } from "../../../src/rl/rollout/runner.js";
import { systemClock } from "../../../src/support/clock.js";
import { service } from "../../gateway/harness.js";
import { scratchFolder } from "../../support/fixtures.js";

export const jsonLines = (rows: unknown[]) => rows.map((row) => `${JSON.stringify(row)}\n`).join("");

/** A job over these rows, or over a file of exactly these bytes. */
export function createJob(
  gatewayUrl: string,
  prompts: unknown[] | string | Buffer,
  settings: Partial<RolloutConfigInput> = {},
) {
  const folder = scratchFolder();
  const [promptsPath, outputPath] = [join(folder, "prompts.jsonl"), join(folder, "out", "samples.jsonl")];
  writeFileSync(promptsPath, Array.isArray(prompts) ? jsonLines(prompts) : prompts);
  const config = {
    service,
    jobUid: "job-1",
    gatewayUrl,
    samplesPerPrompt: 2,
    sampling: { maxTokens: 8, seed: 7 },
    output: { path: outputPath },
    ...settings,
    prompts: { ...settings.prompts, path: promptsPath },
  };
  const create = (changes: Partial<RolloutConfigInput> = {}, apiKey?: string) =>
    new RolloutRunner(rolloutConfigSchema.parse({ ...config, ...changes }), systemClock, apiKey);
  const text = () => readFileSync(outputPath, "utf8");
  const samples = () =>
    text()
      .split("\n")
      .filter(Boolean)
      .map((line) => JSON.parse(line))
      .sort((a, b) => a.prompt_index - b.prompt_index || a.sample_index - b.sample_index);
  return { config, folder, promptsPath, outputPath, create, text, samples };
}
