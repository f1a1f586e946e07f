import { createHash } from "node:crypto";
import type { TrainerConfig } from "../../../api/training-job.js";
import type { Clock } from "../../../support/clock.js";
import { at, range, sumOf } from "../../../support/collections.js";
import { InputError } from "../../../support/errors.js";
import { promptSeed } from "../../rollout/dataset.js";
import { GatewayClient, Retrier } from "../../rollout/gateway-client.js";
import { PartialSample } from "../../rollout/generator.js";
import { type PromptRow, readPrompts } from "../../rollout/prompts.js";
import type { TrainingSample } from "../micro-batch.js";
import type { RewardFunction } from "./reward.js";

const patienceMs = 900_000;

export interface ScoredSample extends TrainingSample {
  reward: number;
  /** The sampler's. */
  logprobs: number[];
}

interface CollectorOptions {
  reward: RewardFunction;
  apiKey?: string;
  clock: Clock;
  signal: AbortSignal;
}

/** Draws a step's samples from the service, and scores each prompt's as soon as they are complete. */
export class RolloutCollector {
  private readonly client: GatewayClient;
  private readonly retrier: Retrier;
  private readonly promptOf: (draw: number) => number;

  /** Reads every row first, so that a bad one is found before any work is done. */
  static async open(config: TrainerConfig, means: CollectorOptions): Promise<RolloutCollector> {
    const rows: PromptRow[] = [];
    for await (const row of readPrompts(config.spec.prompts)) {
      means.reward.check(row);
      rows.push(row);
    }
    return new RolloutCollector(config, rows, means);
  }

  private constructor(
    private readonly config: TrainerConfig,
    private readonly rows: PromptRow[],
    private readonly means: CollectorOptions,
  ) {
    this.client = new GatewayClient(config.gatewayUrl, means.apiKey, means.signal);
    this.retrier = new Retrier(means.clock, patienceMs, means.signal);
    this.promptOf = promptOrder(rows.length, config.spec.sampling.seed);
  }

  /** The same step with the same weights gives the same samples. `version` names those weights. */
  async collect(step: number, version: string): Promise<ScoredSample[]> {
    const { promptsPerStep } = this.config.spec;
    const draws = range(promptsPerStep).map((index) => (step - 1) * promptsPerStep + index);
    this.retrier.moved();
    return (await Promise.all(draws.map((draw) => this.group(draw, version)))).flat();
  }

  private async group(draw: number, version: string): Promise<ScoredSample[]> {
    const row = at(this.rows, this.promptOf(draw));
    const { tokens, max_model_len: context } = await this.retrier.run(row.where, () => this.client.tokenize(row.input));
    if (tokens.length === 0 || tokens.length >= context) {
      throw new InputError(
        `${row.where}: the prompt has ${tokens.length} tokens, and this model takes 1 to ${context - 1}`,
      );
    }
    const samples = await this.retrier.run(row.where, () => this.sample(draw, tokens, context - tokens.length));
    const stray = samples.find((sample) => sample.weight_version !== version || sample.weight_versions);
    if (stray) {
      throw new Error(`the service sampled from other weights than ${version}; does something else update it too?`);
    }
    const completions = samples.map(({ text, finish_reason, token_ids }) => ({ text, finish_reason, token_ids }));
    const rewards = await this.means.reward.score(row, completions);
    return grpoAdvantages(rewards).map((advantage, index) => {
      const { token_ids: tokenIds, logprobs } = at(samples, index);
      return { promptTokenIds: tokens, tokenIds, logprobs, advantage, reward: at(rewards, index) };
    });
  }

  private async sample(draw: number, prompt: number[], room: number): Promise<ReturnType<PartialSample["finish"]>[]> {
    const { service, job, spec } = this.config;
    const request = {
      model: service.name,
      service_tier: spec.tier,
      prompt,
      n: spec.samplesPerPrompt,
      seed: promptSeed(spec.sampling.seed, draw),
      max_tokens: Math.min(spec.sampling.maxTokens, room),
      temperature: spec.sampling.temperature,
      stop: spec.sampling.stop,
      // A model's own defaults would sample from another distribution than the one whose gradient is taken.
      ...{ top_p: 1, top_k: 0, min_p: 0, repetition_penalty: 1 },
      logprobs: 0,
      return_token_ids: true,
    };
    const drafts = range(spec.samplesPerPrompt).map(() => new PartialSample());
    const reasons = new Map<number, string>();
    await this.client.complete(request, `${job.uid}/${job.attempt}/${draw}`, (chunk) => {
      if (chunk.finish_reason === "abort") return;
      at(drafts, chunk.index).add(chunk);
      this.retrier.moved();
      if (chunk.finish_reason) reasons.set(chunk.index, chunk.finish_reason);
    });
    if (reasons.size < drafts.length) throw new Error("the stream ended before its samples did");
    return drafts.map((draft, index) => draft.finish(reasons.get(index) as string));
  }
}

export function average(values: readonly number[]): number {
  return sumOf(values, Number) / values.length;
}

/** GRPO's advantages: each reward's distance from its group's mean, in the group's standard deviations. */
export function grpoAdvantages(rewards: readonly number[]): number[] {
  if (rewards.every((reward) => reward === rewards[0])) return rewards.map(() => 0);
  const centre = average(rewards);
  const deviation = Math.sqrt(sumOf(rewards, (reward) => (reward - centre) ** 2) / (rewards.length - 1));
  return rewards.map((reward) => (reward - centre) / (deviation + 1e-6));
}

/** Gives the prompt of each draw. Every pass over the prompts has an order of its own, which the seed fixes. */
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
