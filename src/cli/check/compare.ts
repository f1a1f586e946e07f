import { range, sumOf } from "../../support/collections.js";

/** The logprobs of the likeliest tokens at one position, by token. */
export type TopLogprobs = Record<string, number>;

/** A greedy completion. */
export interface GreedyOutput {
  tokenIds: number[];
  topLogprobs: TopLogprobs[];
}

/** Two completions of one prompt, as far as they had the same context: up to and with their first unequal token. */
export interface StreamComparison {
  /** At each of those positions, the mean change in the logprobs of the likeliest tokens. */
  deviations: number[];
  /** They diverged at a token that the other did not even list among its likeliest, which no near-tie explains. */
  divergedSharply: boolean;
}

/** A stream that ran during a switch, compared with the undisturbed one of the same prompt. */
export interface SwitchedStream extends StreamComparison {
  /** The position of its first token from the new layout, if it crossed. */
  crossedAt?: number;
}

export interface SwitchedStreamsResult {
  /** Streams that had tokens from both layouts. */
  crossed: number;
  /** Those that could be compared. One that had diverged at a near-tie before the switch cannot be. */
  compared: number;
  differing: number;
  /** The largest mean change in logprobs of any of them, and the most that rounding explains. */
  logprobDeviation: number;
  tolerance: number;
  agrees: boolean;
}

/** Wrong KV shows at once, and may fade as right KV is added. */
const windowTokens = 32;
const minTolerance = 0.1;
const tolerancePerNoise = 3;
/** One stream that is this many tolerances off is enough, as when only one rank's KV is wrong. */
const grossTolerances = 5;

/** Undisturbed streams whose logprobs are further apart than this do not come from the same weights. */
export const maxNoise = 0.5;

export function compareStreams(one: GreedyOutput, reference: GreedyOutput): StreamComparison {
  const length = Math.min(one.tokenIds.length, reference.tokenIds.length);
  const divergence = range(length).find((position) => one.tokenIds[position] !== reference.tokenIds[position]);
  const deviations = range(divergence === undefined ? length : divergence + 1).map((position) =>
    deviation(one.topLogprobs[position] ?? {}, reference.topLogprobs[position] ?? {}),
  );
  const lists = (a: GreedyOutput, b: GreedyOutput, position: number): boolean =>
    `token_id:${b.tokenIds[position]}` in (a.topLogprobs[position] ?? {});
  const isNearTie = (position: number): boolean => lists(one, reference, position) && lists(reference, one, position);
  return { deviations, divergedSharply: divergence !== undefined && !isNearTie(divergence) };
}

/** The mean deviation of the median stream. Between undisturbed streams it measures rounding. */
export function noiseOf(comparisons: StreamComparison[]): number {
  return median(comparisons.map(({ deviations }) => mean(deviations)));
}

/**
 * Judges the tokens that came just after a switch against the `noise` of undisturbed streams. In low precision a
 * near-tie between two experts moves one stream's logprobs now and then, so a small excess needs several streams.
 */
export function judgeSwitchedStreams(streams: SwitchedStream[], noise: number): SwitchedStreamsResult {
  const tolerance = Math.max(minTolerance, tolerancePerNoise * Math.min(noise, maxNoise));
  const judged = streams.flatMap(({ deviations, divergedSharply, crossedAt }) => {
    const after = crossedAt === undefined ? [] : deviations.slice(crossedAt, crossedAt + windowTokens);
    // The token at which a stream met the switch is inferred from times, so any sharp divergence counts.
    if (divergedSharply) return { size: Math.max(mean(after), deviations.at(-1) ?? 0), differs: true };
    return after.length > 0 ? { size: mean(after), differs: mean(after) > tolerance } : [];
  });
  const differing = judged.filter(({ differs }) => differs).length;
  const logprobDeviation = judged.reduce((most, { size }) => Math.max(most, size), 0);
  const many = 4 * differing > judged.length && differing >= Math.min(2, judged.length);
  return {
    crossed: streams.filter(({ crossedAt }) => crossedAt !== undefined).length,
    ...{ compared: judged.length, differing, logprobDeviation, tolerance },
    agrees: !many && logprobDeviation <= grossTolerances * tolerance,
  };
}

export function median(values: number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1] ?? 0;
}

function mean(values: number[]): number {
  return sumOf(values, Number) / Math.max(1, values.length);
}

/** A token that one side does not list is at most as likely there as the last that it does list. */
function deviation(a: TopLogprobs, b: TopLogprobs): number {
  const change = (token: string, from: TopLogprobs, to: TopLogprobs): number => {
    const [before = 0, after] = [from[token], to[token]];
    return after === undefined ? Math.max(0, before - Math.min(...Object.values(to))) : Math.abs(before - after);
  };
  const onlyInB = Object.keys(b).filter((token) => !(token in a));
  return mean([...Object.keys(a).map((token) => change(token, a, b)), ...onlyInB.map((token) => change(token, b, a))]);
}
