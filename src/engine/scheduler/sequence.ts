import type { TokenSharding } from "../../distributed/ring/token-sharding.js";
import type { EngineUpdate } from "../../protocol/engine.js";
import type { FinishReason, GenerationId, GenerationRequest, SamplingParams } from "../../protocol/generation.js";

/** The tokens in a KV page, which vLLM calls the block size. In `cp`, every node holds this many of the same page. */
export const pageTokens = 16;

/** One sample of a request. A switch sends it to other nodes as JSON, so its field names must not change. */
export interface Sequence {
  readonly id: GenerationId;
  readonly sample: number;
  readonly sampling: SamplingParams;
  readonly prompt: number[];
  readonly output: number[];
  readonly arrivedAtMs: number;
  /** Whether the request set no token limit, and so runs for as long as the engine has room. */
  readonly openEnded?: boolean;
  priority: number;
  /** The number of leading tokens whose keys and values are in `pages`. */
  computed: number;
  /** The page table, which is empty while the sequence waits. */
  pages: number[];
  /** In `cp`, the nodes that the computed tokens are on. */
  deals: TokenSharding[];
  /** Prompt tokens that it found in the prefix cache when it first ran. */
  cachedTokens?: number;
}

export function sequenceLength({ prompt, output }: Sequence): number {
  return prompt.length + output.length;
}

/** The samples of a prompt share the KV of all but its last token, which each runs to get its own logits. */
export function prefixTokens({ prompt }: Sequence): number {
  return prompt.length - 1;
}

export function tokensBetween({ prompt, output }: Sequence, start: number, end: number): number[] {
  const inOutput = (position: number): number => Math.max(0, position - prompt.length);
  return prompt.slice(start, end).concat(output.slice(inOutput(start), inOutput(end)));
}

export function pagesFor(tokens: number, nodes = 1): number {
  return Math.ceil(tokens / (nodes * pageTokens));
}

/** Output tokens that a sequence without a budget is given room for when its layout is chosen. */
const openEndedTokens = 256;

/** The length that an engine must be able to hold to serve the sequence. */
export function tokensNeeded(sequence: Sequence): number {
  const most = sequence.prompt.length + sequence.sampling.maxTokens;
  return sequence.openEnded ? Math.min(most, sequenceLength(sequence) + openEndedTokens) : most;
}

export function finishReason(sequence: Sequence, maxSequenceTokens: number): FinishReason | undefined {
  const { output, sampling } = sequence;
  const last = output.at(-1);
  if (last !== undefined && sampling.stopTokenIds.includes(last)) return "stop";
  return output.length >= sampling.maxTokens || sequenceLength(sequence) >= maxSequenceTokens ? "length" : undefined;
}

/** Sorts the most urgent first. */
export function byUrgency(a: Sequence, b: Sequence): number {
  return a.priority - b.priority || a.arrivedAtMs - b.arrivedAtMs;
}

/** Keeps `sequences` sorted by urgency, with equals in their order of insertion. */
export function insertByUrgency(sequences: Sequence[], sequence: Sequence): void {
  sequences.splice(sequences.findLastIndex((other) => byUrgency(other, sequence) <= 0) + 1, 0, sequence);
}

/** Returns the reason why no engine with this model and memory could run the request, if there is one. */
export function validateGeneration(
  generation: GenerationRequest,
  vocabSize: number,
  maxSequenceTokens: number,
): string | undefined {
  const { promptTokenIds, samples, sampling } = generation;
  if (promptTokenIds.length === 0) return "the prompt is empty";
  if (promptTokenIds.length >= maxSequenceTokens) {
    return `the prompt has ${promptTokenIds.length} tokens, but a sequence holds ${maxSequenceTokens} with its output`;
  }
  const outside = [promptTokenIds, ...samples.map(({ tokenIds }) => tokenIds), sampling.logitBias.map(([id]) => id)]
    .flat()
    .find((id) => !Number.isInteger(id) || id < 0 || id >= vocabSize);
  if (outside !== undefined) return `token id ${outside} is outside the vocabulary, 0 to ${vocabSize - 1}`;
  const banned = new Set(sampling.stopTokenIds.filter((id) => id >= 0 && id < vocabSize));
  if (sampling.minTokens > 0 && banned.size === vocabSize) return "every token is a stop token, so none can be drawn";
  return undefined;
}

/** Creates a sequence for each sample. A replayed one may have ended already, and then only its reason is reported. */
export function createSequences(
  { id, promptTokenIds: prompt, samples, sampling, priority, openEnded }: GenerationRequest,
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
