import assert from "node:assert/strict";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { isFinished } from "../../../src/api/meta.js";
import type { RolloutJob } from "../../../src/api/rollout-job.js";
import { promptSeed } from "../../../src/rl/rollout/dataset.js";
import type { SampleRecord } from "../../../src/rl/rollout/output.js";
import { at, range } from "../../../src/support/collections.js";
import { type Installation, service } from "./installation.js";
import type { OutputChecker } from "./output-checker.js";
import { prompts } from "./streams.js";

const rows = [...prompts, ...prompts];
const samplesPerPrompt = 2;
const sampling = { maxTokens: 48, temperature: 1, seed: 7, ignoreEos: true };

/** Runs one RolloutJob after another. Each must succeed, with every sample in its file exactly once. */
export class Rollouts {
  readonly counts = { jobs: 0, samples: 0, restarts: 0 };

  constructor(
    private readonly installation: Installation,
    private readonly checker: OutputChecker,
    private readonly signal: AbortSignal,
  ) {}

  async run(goesOn: () => boolean): Promise<void> {
    const { installation, counts } = this;
    const path = join(installation.machine.folder, "prompts.jsonl");
    const output = { path: join(installation.machine.folder, "samples.jsonl") };
    writeFileSync(path, rows.map((prompt) => `${JSON.stringify({ prompt })}\n`).join(""));
    const spec = { service: service.name, prompts: { path }, output, samplesPerPrompt, sampling, concurrency: 4 };
    while (goesOn()) {
      const oldest = this.checker.version;
      const job = await this.finished(
        await installation.create("RolloutJob", `job-${counts.jobs}`, { ...spec, deadline: "10m" }),
      );
      assert.equal(job.status?.phase, "Succeeded", `${job.metadata.name} failed: ${job.status?.message}`);
      await this.check(readFileSync(output.path, "utf8"), oldest);
      rmSync(output.path);
      await installation.cluster.delete(job);
      counts.jobs += 1;
      counts.restarts += job.status?.restarts ?? 0;
    }
  }

  private async finished({ metadata }: RolloutJob): Promise<RolloutJob> {
    for (;;) {
      await delay(50, undefined, { signal: this.signal });
      const job = this.installation.cluster.get("RolloutJob", metadata);
      if (job && isFinished(job)) return job;
    }
  }

  private async check(file: string, oldest: number): Promise<void> {
    const lines = file.trimEnd().split("\n");
    const records = lines.map((line): SampleRecord => JSON.parse(line));
    assert.deepEqual(
      records.map((record) => record.prompt_index * samplesPerPrompt + record.sample_index).sort((a, b) => a - b),
      range(rows.length * samplesPerPrompt),
    );
    for (const { prompt_index: row, sample_index: sample, token_ids: tokenIds, logprobs, ...record } of records) {
      const question = {
        prompt: at(rows, row),
        seed: promptSeed(sampling.seed, row),
        sample,
        maxTokens: sampling.maxTokens,
      };
      const versionAt = (index: number): string =>
        record.weight_versions?.findLast(({ offset }) => offset <= index)?.version ?? record.weight_version;
      const versions = tokenIds.map((_, index) => Number(versionAt(index)));
      await this.checker.check(question, { tokenIds, logprobs, versions }, oldest);
      this.counts.samples += 1;
    }
  }
}
