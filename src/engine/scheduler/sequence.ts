import type { GenerationId, Sampling } from "../../protocol/generation.js";

/** Tokens in a KV page, in every layout. */
export const pageTokens = 16;

/** One sample of a generation. Plain data, so that it can move to another node. */
export interface Sequence {
  readonly id: GenerationId;
  readonly sample: number;
  readonly sampling: Sampling;
  readonly prompt: number[];
  readonly output: number[];
  readonly arrivedAtMs: number;
  priority: number;
  /** Leading tokens whose keys and values are in `pages`. */
  computed: number;
  /** Empty while it waits. */
  pages: number[];
}

export function tokenCount({ prompt, output }: Sequence): number {
  return prompt.length + output.length;
}

export function tokensBetween({ prompt, output }: Sequence, start: number, end: number): number[] {
  const inOutput = (position: number): number => Math.max(0, position - prompt.length);
  return prompt.slice(start, end).concat(output.slice(inOutput(start), inOutput(end)));
}

export function pagesFor(tokens: number): number {
  return Math.ceil(tokens / pageTokens);
}

/** Sorts the most urgent first. */
export function byUrgency(a: Sequence, b: Sequence): number {
  return a.priority - b.priority || a.arrivedAtMs - b.arrivedAtMs;
}

/** Keeps `sequences` sorted by urgency, with equals in their order of insertion. */
export function insertByUrgency(sequences: Sequence[], sequence: Sequence): void {
  sequences.splice(sequences.findLastIndex((other) => byUrgency(other, sequence) <= 0) + 1, 0, sequence);
}
