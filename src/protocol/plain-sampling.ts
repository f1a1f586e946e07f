import type { Sampling } from "./generation.js";

/** One token from the model's own distribution. Probes start from this. */
export const plainSampling: Sampling = {
  maxTokens: 1,
  minTokens: 0,
  temperature: 1,
  topP: 1,
  topK: 0,
  minP: 0,
  presencePenalty: 0,
  frequencyPenalty: 0,
  repetitionPenalty: 1,
  logitBias: [],
  seed: 0,
  stopTokenIds: [],
  topLogprobs: 0,
  logprobsMode: "raw",
};
