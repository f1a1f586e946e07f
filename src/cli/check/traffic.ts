import { range, sumOf } from "../../support/collections.js";
import { messageOf } from "../../support/errors.js";
import { streamCompletion } from "./completions.js";

export interface TrafficOptions {
  url: string;
  apiKey: string | undefined;
  model: string;
  streams: number;
  tokens: number;
  timeoutMs: number;
}

export interface Streamed {
  tokenIds: number[];
  firstTokenMs: number;
  perTokenMs: number;
  /** The longest wait for a token, the first included. */
  longestGapMs: number;
  /** Why it did not bring exactly the tokens asked for. */
  fault?: string;
}

/** One greedy stream for each of the same prompts, all at once. */
export function burst(options: TrafficOptions): Promise<Streamed[]> {
  return Promise.all(range(options.streams).map((index) => stream(options, index)));
}

/** Starts `work` once every stream flows, and keeps them going, again and again, for as long as it takes. */
export async function under<T>(
  options: TrafficOptions,
  work: () => Promise<T>,
): Promise<{ result: T; streams: Streamed[] }> {
  const streams: Streamed[] = [];
  let busy = true;
  const repeat = async (index: number, flows: () => void): Promise<void> => {
    while (busy) {
      const one = await stream(options, index, flows);
      streams.push(one);
      if (one.fault) return;
    }
  };
  const traffic: Promise<void>[] = [];
  const begin = (index: number): Promise<void> =>
    new Promise((flows) => traffic.push(repeat(index, flows).then(flows)));
  await Promise.all(range(options.streams).map(begin));
  const result = await work().finally(() => {
    busy = false;
    return Promise.all(traffic);
  });
  return { result, streams };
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
): Promise<Streamed> {
  const prompt = `Question ${index + 1}. Explain, step by step, why the sky is blue.`;
  const body = {
    model,
    prompt,
    max_tokens: tokens,
    temperature: 0,
    ignore_eos: true,
    return_token_ids: true,
    stream: true,
  };
  const result: Streamed = { tokenIds: [], firstTokenMs: 0, perTokenMs: 0, longestGapMs: 0 };
  const startedMs = performance.now();
  let lastMs = startedMs;
  try {
    for await (const { token_ids } of streamCompletion({ url, apiKey, body, signal: AbortSignal.timeout(timeoutMs) })) {
      if (token_ids.length === 0) continue;
      const nowMs = performance.now();
      result.firstTokenMs ||= nowMs - startedMs;
      result.longestGapMs = Math.max(result.longestGapMs, nowMs - lastMs);
      result.tokenIds.push(...token_ids);
      lastMs = nowMs;
      onToken();
    }
    if (result.tokenIds.length !== tokens) throw new Error(`it brought ${result.tokenIds.length} of ${tokens} tokens`);
  } catch (error) {
    return { ...result, fault: messageOf(error) };
  }
  return { ...result, perTokenMs: (lastMs - startedMs - result.firstTokenMs) / (tokens - 1) };
}
