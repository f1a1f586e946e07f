import type { Sampling } from "../../protocol/generation.js";
import { plainSampling } from "../../protocol/plain-sampling.js";
import { at, range } from "../../support/collections.js";
import type { EngineClient } from "./client.js";

/** The likeliest next tokens after some context, the likeliest first. */
export type Prediction = [tokenId: number, logprob: number][];

export const predictionSampling: Sampling = { ...plainSampling, temperature: 0, maxTokens: 1, topLogprobs: 5 };

/** Every vocabulary has this many tokens. */
const commonTokens = 256;
export const promptCount = 9;
const promptTokens = 56;
const period = 23;

/** Layouts add in different orders, which moves a logprob in bf16 by some hundredths. Wrong weights move it by units. */
const toleranceNats = 0.25;

/** Each prompt repeats itself, so that a trained model's prediction depends on its context and not on the last token. */
export function predictionPrompts(maxSequenceTokens: number, count = promptCount): number[][] {
  const length = Math.min(promptTokens, Math.ceil(maxSequenceTokens / 2));
  return range(count).map((prompt) =>
    range(length).map((position) => (17 * prompt + (31 + 2 * prompt) * (position % period)) % commonTokens),
  );
}

/** The prompts go one at a time, so that the same weights give the same bits. */
export async function nextTokens(
  client: EngineClient,
  prompts: number[][],
  signal: AbortSignal,
): Promise<Prediction[]> {
  const predictions: Prediction[] = [];
  for (const tokenIds of prompts) {
    const ask = { tokenIds, resumedAt: 0, sample: 0, sampling: predictionSampling, priority: 0 };
    let prediction: Prediction | undefined;
    for await (const { tokenIds: drawn, logprobs, topLogprobs } of client.generate(ask, signal)) {
      prediction ??= [[at(drawn, 0), at(logprobs, 0)], ...(topLogprobs?.[0] ?? [])];
    }
    if (!prediction) throw new Error("a probe got no token");
    predictions.push(prediction);
  }
  return predictions;
}

/** Whether two predictions give the likeliest token about the same logprob. */
export function isClose(one: Prediction, other: Prediction): boolean {
  const [tokenId, logprob] = at(one, 0);
  return other.some((entry) => entry[0] === tokenId && Math.abs(entry[1] - logprob) <= toleranceNats);
}

/** Whether most pairs are close. A near-tie in a router may upset a few. */
export function agree(some: Prediction[], others: Prediction[]): boolean {
  return 3 * some.filter((one, index) => isClose(one, at(others, index))).length >= 2 * some.length;
}
