import type { EngineUpdate } from "../protocol/engine.js";
import type { Generation } from "../protocol/generation.js";
import { finishReason } from "./scheduler/scheduler.js";
import type { Sequence } from "./scheduler/sequence.js";

/** Why no engine with this model and memory could run the generation. */
export function faultOf(generation: Generation, vocabSize: number, maxSequenceTokens: number): string | undefined {
  const { promptTokenIds, samples, sampling } = generation;
  if (promptTokenIds.length === 0) return "the prompt is empty";
  if (promptTokenIds.length >= maxSequenceTokens) {
    return `the prompt has ${promptTokenIds.length} tokens, but a sequence holds ${maxSequenceTokens} with its output`;
  }
  const stranger = [promptTokenIds, ...samples.map(({ tokenIds }) => tokenIds), sampling.logitBias.map(([id]) => id)]
    .flat()
    .find((id) => !Number.isInteger(id) || id < 0 || id >= vocabSize);
  if (stranger !== undefined) return `token id ${stranger} is outside the vocabulary, 0 to ${vocabSize - 1}`;
  const banned = new Set(sampling.stopTokenIds.filter((id) => id >= 0 && id < vocabSize));
  if (sampling.minTokens > 0 && banned.size === vocabSize) return "every token is a stop token, so none can be drawn";
  return undefined;
}

/** A replayed sample may have ended already, in which case only its reason is left to report. */
export function sequencesOf(
  { id, promptTokenIds: prompt, samples, sampling, priority, openEnded }: Generation,
  maxSequenceTokens: number,
  arrivedAtMs: number,
): { sequences: Sequence[]; ended: EngineUpdate[] } {
  const sequences: Sequence[] = [];
  const ended: EngineUpdate[] = [];
  for (const { index: sample, tokenIds } of samples) {
    const sequence = {
      id,
      sample,
      sampling,
      prompt,
      output: [...tokenIds],
      arrivedAtMs,
      openEnded,
      priority,
      computed: 0,
      pages: [],
      deals: [],
    };
    const reason = finishReason(sequence, maxSequenceTokens);
    if (!reason) sequences.push(sequence);
    else ended.push({ id, sample, offset: tokenIds.length, tokenIds: [], logprobs: [], finishReason: reason });
  }
  return { sequences, ended };
}
