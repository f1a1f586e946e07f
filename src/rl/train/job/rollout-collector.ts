import { createHash } from "node:crypto";
import type { TrainerConfig } from "../../../api/training-job.js";
import type { Clock } from "../../../support/clock.js";
import { at, range, sumOf } from "../../../support/collections.js";
import { promptSeed } from "../../rollout/dataset.js";
import { GatewayClient, Retrier, tokenizeRow } from "../../rollout/gateway-client.js";
import { type FinishedSample, PartialSample } from "../../rollout/generator.js";
import { type PromptRow, readPrompts } from "../../rollout/prompts.js";
import type { TrainingSample } from "../micro-batch.js";
import type { RewardFunction } from "./reward.js";

const patienceMs = 900_000;

export interface ScoredSample extends TrainingSample {
  reward: number;
  /** The logprobs that the service reported while it sampled. */
  logprobs: number[];
}

interface CollectorOptions {
  reward: RewardFunction;
  apiKey?: string;
  clock: Clock;
  signal: AbortSignal;
}

/** Generates a step's samples on the service, and scores each prompt's group as soon as it is complete. */
export class RolloutCollector {
  private readonly client: GatewayClient;
  private readonly retrier: Retrier;
  private readonly promptOf: (draw: number) => number;

  /** Reads every row first, so that a bad one is found before any work is done. */
  static async open(config: TrainerConfig, options: CollectorOptions): Promise<RolloutCollector> {
    const rows: PromptRow[] = [];
    for await (const row of readPrompts(config.spec.prompts)) {
      options.reward.check(row);
      rows.push(row);
    }
    return new RolloutCollector(config, rows, options);
  }

  private constructor(
    private readonly config: TrainerConfig,
    private readonly rows: PromptRow[],
    private readonly options: CollectorOptions,
  ) {
    this.client = new GatewayClient(config.gatewayUrl, options.apiKey, options.signal);
    this.retrier = new Retrier(options.clock, patienceMs, options.signal);
    this.promptOf = promptOrder(rows.length, config.spec.sampling.seed);
  }

  /** The same step with the same weights gives the same samples. `version` names those weights. */
  async collect(step: number, version: string): Promise<ScoredSample[]> {
    const { promptsPerStep } = this.config.spec;
    const draws = range(promptsPerStep).map((index) => (step - 1) * promptsPerStep + index);
    this.retrier.markProgress();
    return (await Promise.all(draws.map((draw) => this.collectGroup(draw, version)))).flat();
  }

  private async collectGroup(draw: number, version: string): Promise<ScoredSample[]> {
    const row = at(this.rows, this.promptOf(draw));
    const { tokenIds: tokens, maxNewTokens } = await tokenizeRow(this.client, this.retrier, row);
    const samples = await this.retrier.run(row.where, () => this.generate(draw, tokens, maxNewTokens));
    const offPolicy = samples.find((sample) => sample.weight_version !== version || sample.weight_versions);
    if (offPolicy) {
      throw new Error(`the service sampled from other weights than ${version}; does something else update it too?`);
    }
    const completions = samples.map(({ text, finish_reason, token_ids }) => ({ text, finish_reason, token_ids }));
    const rewards = await this.options.reward.score(row, completions);
    return grpoAdvantages(rewards).map((advantage, index) => {
      const { token_ids: tokenIds, logprobs } = at(samples, index);
      return { promptTokenIds: tokens, tokenIds, logprobs, advantage, reward: at(rewards, index) };
    });
  }

  private async generate(draw: number, prompt: number[], maxNewTokens: number): Promise<FinishedSample[]> {
    const { service, job, spec } = this.config;
    const request = {
      model: service.name,
      service_tier: spec.tier,
      prompt,
      n: spec.samplesPerPrompt,
      seed: promptSeed(spec.sampling.seed, draw),
      max_tokens: Math.min(spec.sampling.maxTokens, maxNewTokens),
      temperature: spec.sampling.temperature,
      stop: spec.sampling.stop,
      // A model's own defaults would sample from another distribution than the one whose gradient is taken.
      ...{ top_p: 1, top_k: 0, min_p: 0, repetition_penalty: 1 },
      logprobs: 0,
      return_token_ids: true,
    };
    const partials = range(spec.samplesPerPrompt).map(() => new PartialSample());
    const reasons = new Map<number, string>();
    await this.client.complete(request, `${job.uid}/${job.attempt}/${draw}`, (chunk) => {
      if (chunk.finish_reason === "abort") return;
      at(partials, chunk.index).add(chunk);
      this.retrier.markProgress();
      if (chunk.finish_reason) reasons.set(chunk.index, chunk.finish_reason);
    });
    if (reasons.size < partials.length) throw new Error("the stream ended before its samples did");
    return partials.map((partial, index) => partial.finish(reasons.get(index) as string));
  }
}

export function average(values: readonly number[]): number {
  return sumOf(values, Number) / values.length;
}

/** GRPO's advantages: each reward's distance from its group's mean, in the group's standard deviations. */
export function grpoAdvantages(rewards: readonly number[]): number[] {
  if (rewards.every((reward) => reward === rewards[0])) return rewards.map(() => 0);
  const mean = average(rewards);
  const deviation = Math.sqrt(sumOf(rewards, (reward) => (reward - mean) ** 2) / (rewards.length - 1));
  return rewards.map((reward) => (reward - mean) / (deviation + 1e-6));
}

/** Shuffles the prompts: maps a draw's number to a prompt. Each pass over them has its own order, fixed by the seed. */
export function promptOrder(prompts: number, seed: number): (draw: number) => number {
  let current = { pass: -1, order: [] as number[] };
  return (draw) => {
    const pass = Math.floor(draw / prompts);
    if (pass !== current.pass) {
      const keys = range(prompts).map((index) =>
        createHash("sha256").update(`${seed}:${pass}:${index}`).digest().readUIntBE(0, 6),
      );
      current = { pass, order: range(prompts).sort((a, b) => at(keys, a) - at(keys, b)) };
    }
    return at(current.order, draw % prompts);
  };
}
