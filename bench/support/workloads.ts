import { at, range } from "../../src/support/collections.js";

export interface Prompt {
  tokenIds: number[];
  maxTokens: number;
}

/**
 * Quantiles of the output lengths of one client of a production DeepSeek-R1 service. Source: alibaba/ServeGen,
 * data/reason/deepseek-r1/chunk-35-dataset.json, first window.
 */
const reasoningLengths: [quantile: number, tokens: number][] = [
  [0, 54],
  [0.01, 306],
  [0.1, 593],
  [0.25, 895],
  [0.5, 1244],
  [0.75, 1578],
  [0.9, 2190],
  [0.95, 3447],
  [0.99, 7605],
  [1, 32768],
];

/** Lengths are divided by this, so that a CPU finishes in a minute. */
const scaleDown = 32;
const promptTokens = 16;

/** `count` prompts whose budgets sit at evenly spaced quantiles, the shortest and the longest included. */
export function longTailed(count: number, vocabSize: number): Prompt[] {
  return range(count).map((index) => ({
    tokenIds: range(promptTokens).map((position) => 3 + ((index * 7919 + position * 104_729) % (vocabSize - 3))),
    // A stride that is coprime with any smaller count shuffles the order.
    maxTokens: Math.ceil(lengthAt(((index * 1_000_003) % count) / Math.max(1, count - 1)) / scaleDown),
  }));
}

/** Interpolates in log space. */
function lengthAt(quantile: number): number {
  const above = Math.max(
    1,
    reasoningLengths.findIndex(([q]) => q >= quantile),
  );
  const [[q0, low], [q1, high]] = [at(reasoningLengths, above - 1), at(reasoningLengths, above)];
  return low * (high / low) ** ((quantile - q0) / (q1 - q0));
}
