import { at, range } from "../../src/support/collections.js";

export interface Prompt {
  tokenIds: number[];
  maxTokens: number;
}

type Lengths = [quantile: number, tokens: number][];

/**
 * Output lengths of one client of a production DeepSeek-R1 service. Source: alibaba/ServeGen,
 * data/reason/deepseek-r1/chunk-35-dataset.json, first window.
 */
const reasoning: Lengths = [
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

/** Output lengths of a chat service. Source: Azure/AzurePublicDataset, AzureLLMInferenceTrace_conv.csv. */
const conversation: Lengths = [
  [0, 7],
  [0.1, 54],
  [0.25, 85],
  [0.5, 129],
  [0.75, 395],
  [0.9, 424],
  [0.99, 601],
  [1, 1000],
];

/** Lengths are divided by this, so that a CPU finishes in a minute. */
const scaleDown = 32;
const promptTokens = 16;

/** `length` token ids. Different numbers give prompts with no prefix in common. */
export function promptOf(number: number, length: number, vocabSize: number): number[] {
  return range(length).map((position) => 3 + ((number * 7919 + position * 104_729) % (vocabSize - 3)));
}

/** `count` prompts whose budgets sit at evenly spaced quantiles, the shortest and the longest included. */
export function longTailed(count: number, vocabSize: number): Prompt[] {
  return spread(count, vocabSize, (quantile) => lengthAt(reasoning, quantile));
}

/** The rollouts on which layouts are compared. */
export function rollouts(vocabSize: number): Record<"long-tailed" | "short" | "even" | "all-long", Prompt[]> {
  return {
    "long-tailed": longTailed(128, vocabSize),
    short: spread(64, vocabSize, (quantile) => lengthAt(conversation, quantile)),
    even: spread(64, vocabSize, () => lengthAt(reasoning, 0.5)),
    "all-long": spread(16, vocabSize, () => lengthAt(reasoning, 0.99)),
  };
}

function spread(count: number, vocabSize: number, tokensAt: (quantile: number) => number): Prompt[] {
  return range(count).map((index) => ({
    tokenIds: promptOf(index, promptTokens, vocabSize),
    // A stride that is coprime with any smaller count shuffles the order.
    maxTokens: Math.ceil(tokensAt(((index * 1_000_003) % count) / Math.max(1, count - 1)) / scaleDown),
  }));
}

/** Interpolates in log space. */
function lengthAt(lengths: Lengths, quantile: number): number {
  const above = Math.max(
    1,
    lengths.findIndex(([q]) => q >= quantile),
  );
  const [[q0, low], [q1, high]] = [at(lengths, above - 1), at(lengths, above)];
  return low * (high / low) ** ((quantile - q0) / (q1 - q0));
}
