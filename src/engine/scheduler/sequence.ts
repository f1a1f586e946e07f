import type { Deal } from "../../parallel/ring/deal.js";
import type { GenerationId, Sampling } from "../../protocol/generation.js";

/** Tokens that a rank holds of a KV page. In `cp`, every node holds as many of the same page. */
export const pageTokens = 16;

/** One sample of a generation. Plain data, so that it can move to another node. */
export interface Sequence {
  readonly id: GenerationId;
  readonly sample: number;
  readonly sampling: Sampling;
  readonly prompt: number[];
  readonly output: number[];
  readonly arrivedAtMs: number;
  /** The request set no budget, and takes what the engine can hold. */
  readonly openEnded?: boolean;
  priority: number;
  /** Leading tokens whose keys and values are in `pages`. */
  computed: number;
  /** Empty while it waits. */
  pages: number[];
  /** In `cp`, the nodes that the computed tokens are on. */
  deals: Deal[];
  /** Prompt tokens that it found in the prefix cache when it first ran. */
  cachedTokens?: number;
}

export function tokenCount({ prompt, output }: Sequence): number {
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

/** The length that an engine must be able to hold for it. */
export function tokensNeeded(sequence: Sequence): number {
  const most = sequence.prompt.length + sequence.sampling.maxTokens;
  return sequence.openEnded ? Math.min(most, tokenCount(sequence) + openEndedTokens) : most;
}

/** Sorts the most urgent first. */
export function byUrgency(a: Sequence, b: Sequence): number {
  return a.priority - b.priority || a.arrivedAtMs - b.arrivedAtMs;
}

/** Keeps `sequences` sorted by urgency, with equals in their order of insertion. */
export function insertByUrgency(sequences: Sequence[], sequence: Sequence): void {
  sequences.splice(sequences.findLastIndex((other) => byUrgency(other, sequence) <= 0) + 1, 0, sequence);
}
