import { at, range, sumOf } from "../../support/collections.js";
import { messageOf } from "../../support/errors.js";
import type { Completed } from "./compare.js";
import { streamCompletion } from "./completions.js";

export interface TrafficOptions {
  url: string;
  apiKey: string | undefined;
  model: string;
  streams: number;
  tokens: number;
  timeoutMs: number;
}

export interface Streamed extends Completed {
  firstTokenMs: number;
  perTokenMs: number;
  /** The longest wait for a token, the first included. */
  longestGapMs: number;
  /** The longest wait between two tokens that overlaps the work of `under`, and the position of the token that ended it. */
  stall: { ms: number; position: number };
  /** Why it did not bring exactly the tokens asked for. */
  fault?: string;
}

interface Interval {
  startMs: number;
  endMs: number;
}

/** Streams differ in subject, so that one with another's KV does not pass for right. */
const subjects = [
  "why the sky is blue",
  "how to multiply 47 by 83",
  "how bread is baked",
  "how a binary search works",
  "how a bill becomes a law",
  "why the seasons change",
  "how to tune a guitar",
  "how a vaccine works",
];
const likeliestTokens = 5;

/** One greedy stream for each of the same prompts, all at once. */
export function burst(options: TrafficOptions): Promise<Streamed[]> {
  return Promise.all(range(options.streams).map((index) => stream(options, index)));
}

/**
 * Starts `work` once every stream flows, and keeps them going, again and again, for as long as it takes. A lane has
 * what `keep` made of each stream of one prompt.
 */
export async function under<T, Kept>(
  options: TrafficOptions,
  work: () => Promise<T>,
  keep: (one: Streamed, index: number) => Kept,
): Promise<{ result: T; lanes: Kept[][] }> {
  const working: Interval = { startMs: Infinity, endMs: Infinity };
  const repeat = async (index: number, flows: () => void): Promise<Kept[]> => {
    const lane: Kept[] = [];
    // The first streams have unequal lengths, so that a switch finds the lanes at unequal positions, some of them early.
    let tokens = Math.max(2, Math.ceil((options.tokens * (index + 1)) / options.streams));
    for (; working.endMs === Infinity; tokens = options.tokens) {
      const one = await stream({ ...options, tokens }, index, flows, working);
      lane.push(keep(one, index));
      if (one.fault) break;
    }
    return lane;
  };
  const lanes: Promise<Kept[]>[] = [];
  const begin = (index: number): Promise<void> =>
    new Promise((flows) => lanes.push(repeat(index, flows).finally(flows)));
  await Promise.all(range(options.streams).map(begin));
  working.startMs = performance.now();
  const result = await work().finally(() => {
    working.endMs = performance.now();
    return Promise.all(lanes);
  });
  return { result, lanes: await Promise.all(lanes) };
}

/** The share of tokens that come before each stream's first difference. */
export function agreement(these: Streamed[], those: Streamed[]): number {
  const agreed = these.map(({ tokenIds }, index) => {
    const differs = tokenIds.findIndex((token, position) => token !== those[index]?.tokenIds[position]);
    return differs < 0 ? tokenIds.length : differs;
  });
  return (
    sumOf(agreed, Number) /
    Math.max(
      1,
      sumOf(these, ({ tokenIds }) => tokenIds.length),
    )
  );
}

/** A near-tie parts a stream somewhere. Only wrong weights part most of them at their first token. */
export function startsDifferently(these: Streamed[], those: Streamed[]): boolean {
  return 2 * these.filter(({ tokenIds }, index) => tokenIds[0] !== those[index]?.tokenIds[0]).length > these.length;
}

async function stream(
  { url, apiKey, model, tokens, timeoutMs }: TrafficOptions,
  index: number,
  onToken = (): void => {},
  working?: Interval,
): Promise<Streamed> {
  const prompt = `Question ${index + 1}. Explain, step by step, ${at(subjects, index % subjects.length)}.`;
  const body = {
    model,
    prompt,
    max_tokens: tokens,
    temperature: 0,
    ignore_eos: true,
    return_token_ids: true,
    logprobs: likeliestTokens,
    logprobs_mode: "raw",
    return_tokens_as_token_ids: true,
    stream: true,
  };
  const result: Streamed = {
    tokenIds: [],
    topLogprobs: [],
    firstTokenMs: 0,
    perTokenMs: 0,
    longestGapMs: 0,
    stall: { ms: 0, position: 0 },
  };
  const startedMs = performance.now();
  let lastMs = startedMs;
  try {
    const signal = AbortSignal.timeout(timeoutMs);
    for await (const { token_ids, logprobs } of streamCompletion({ url, apiKey, body, signal })) {
      if (token_ids.length === 0) continue;
      const nowMs = performance.now();
      result.firstTokenMs ||= nowMs - startedMs;
      result.longestGapMs = Math.max(result.longestGapMs, nowMs - lastMs);
      const position = result.tokenIds.length;
      const overlaps = working && nowMs > working.startMs && lastMs < working.endMs;
      if (overlaps && position > 0 && nowMs - lastMs > result.stall.ms) result.stall = { ms: nowMs - lastMs, position };
      result.tokenIds.push(...token_ids);
      result.topLogprobs.push(...(logprobs?.top_logprobs ?? []));
      lastMs = nowMs;
      onToken();
    }
    if (result.tokenIds.length !== tokens) throw new Error(`it brought ${result.tokenIds.length} of ${tokens} tokens`);
    if (result.topLogprobs.length !== tokens) throw new Error("some of its tokens came without logprobs");
  } catch (error) {
    return { ...result, fault: messageOf(error) };
  }
  return { ...result, perTokenMs: (lastMs - startedMs - result.firstTokenMs) / (tokens - 1) };
}
