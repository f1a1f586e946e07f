import { defaultSamplingParams, type SamplingParams } from "../../../protocol/generation.js";
import type { Clock } from "../../../support/clock.js";
import { at, range } from "../../../support/collections.js";
import type { SampleRequest } from "../adapters/adapter.js";
import type { EngineClient } from "./client.js";

/** Every vocabulary has this many tokens. */
const commonTokens = 256;
const promptTokens = 64;
const outputTokens = 32;

/** The mean length of a probe's sequences while they are timed. */
export const probeContextTokens = promptTokens + (3 * outputTokens) / 4;

function probeRequest(sample: number, prompt: number, maxTokens: number): SampleRequest {
  const tokenIds = range(prompt).map((position) => (sample + 31 * position) % commonTokens);
  return {
    tokenIds,
    resumedAt: 0,
    sample,
    sampling: { ...defaultSamplingParams, temperature: 0, maxTokens },
    priority: 0,
  };
}

/**
 * Runs one prefill and one decode step, because an engine can report good health and still crash on its first request.
 */
export async function firstTokens(client: EngineClient, signal: AbortSignal): Promise<void> {
  let tokens = 0;
  for await (const { tokenIds } of client.generate(probeRequest(1, 2, 2), signal)) tokens += tokenIds.length;
  if (tokens === 0) throw new Error("its first reply had no token");
}

/** The time of a decode step. It is taken over each sequence's second half, when the prefills are done. */
export async function probeStepMs(
  client: EngineClient,
  batch: number,
  clock: Clock,
  signal: AbortSignal,
): Promise<number> {
  const time = async (sample: number): Promise<number> => {
    let tokens = 0;
    let half = { tokens, atMs: clock.now() };
    // Each request has its own signal, since Node warns about more than ten listeners on one.
    for await (const chunk of client.generate(
      probeRequest(sample, promptTokens, outputTokens),
      AbortSignal.any([signal]),
    )) {
      tokens += chunk.tokenIds.length;
      if (tokens <= outputTokens / 2) half = { tokens, atMs: clock.now() };
    }
    return (clock.now() - half.atMs) / Math.max(1, tokens - half.tokens);
  };
  const times = await Promise.all(range(batch).map(time));
  return at(
    times.sort((a, b) => a - b),
    batch >> 1,
  );
}

/** The likeliest next tokens after some context, the likeliest first. */
export type TopTokens = [tokenId: number, logprob: number][];

export const predictionSampling: SamplingParams = {
  ...defaultSamplingParams,
  temperature: 0,
  maxTokens: 1,
  topLogprobs: 5,
};

export const promptCount = 9;
const predictionPromptTokens = 56;
const period = 23;

/** Layouts add in different orders, which moves a logprob in bf16 by some hundredths. Wrong weights move it by units. */
const toleranceNats = 0.25;

/** Each prompt repeats itself, so that a trained model's prediction depends on its context and not on the last token. */
export function predictionPrompts(maxSequenceTokens: number, count = promptCount): number[][] {
  const length = Math.min(predictionPromptTokens, Math.ceil(maxSequenceTokens / 2));
  return range(count).map((prompt) =>
    range(length).map((position) => (17 * prompt + (31 + 2 * prompt) * (position % period)) % commonTokens),
  );
}

/** The prompts go one at a time, so that the same weights give the same bits. */
export async function nextTokens(client: EngineClient, prompts: number[][], signal: AbortSignal): Promise<TopTokens[]> {
  const predictions: TopTokens[] = [];
  for (const tokenIds of prompts) {
    const request = { tokenIds, resumedAt: 0, sample: 0, sampling: predictionSampling, priority: 0 };
    let prediction: TopTokens | undefined;
    for await (const { tokenIds: drawn, logprobs, topLogprobs } of client.generate(request, signal)) {
      prediction ??= [[at(drawn, 0), at(logprobs, 0)], ...(topLogprobs?.[0] ?? [])];
    }
    if (!prediction) throw new Error("a probe got no token");
    predictions.push(prediction);
  }
  return predictions;
}

/** Whether two predictions give the likeliest token about the same logprob. */
export function isClose(one: TopTokens, other: TopTokens): boolean {
  const [tokenId, logprob] = at(one, 0);
  return other.some((entry) => entry[0] === tokenId && Math.abs(entry[1] - logprob) <= toleranceNats);
}

/** Whether most pairs are close. A near-tie in a router may upset a few. */
export function predictionsAgree(some: TopTokens[], others: TopTokens[]): boolean {
  return 3 * some.filter((one, index) => isClose(one, at(others, index))).length >= 2 * some.length;
}
