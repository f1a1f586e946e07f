import * as http from "node:http";
import * as https from "node:https";
import { text } from "node:stream/consumers";
import { z } from "zod";
import { at, range, sumOf } from "../../support/collections.js";
import { messageOf } from "../../support/errors.js";
import { readServerSentEvents } from "../../support/http.js";
import type { GreedyOutput } from "./compare.js";

export interface StreamLoad {
  url: string;
  apiKey: string | undefined;
  model: string;
  streams: number;
  tokens: number;
  timeoutMs: number;
}

export interface StreamResult extends GreedyOutput {
  firstTokenMs: number;
  perTokenMs: number;
  /** The longest wait for a token, the first included. */
  longestGapMs: number;
  /** The longest wait between two tokens during the work of `underLoad`, and the position of the later one. */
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

const choiceSchema = z.object({
  token_ids: z.array(z.int()).default([]),
  logprobs: z
    .object({ token_logprobs: z.array(z.number()), top_logprobs: z.array(z.record(z.string(), z.number())).nullish() })
    .nullish(),
});

const eventSchema = z.object({
  choices: z.array(choiceSchema).default([]),
  error: z.object({ message: z.string() }).optional(),
});

/** Runs one greedy stream for each prompt, all at once. The prompts are the same at every call. */
export function streamAll(options: StreamLoad): Promise<StreamResult[]> {
  return Promise.all(range(options.streams).map((index) => stream(options, index)));
}

/**
 * Starts `work` once every stream has a token, and repeats each prompt for as long as the work takes. `byPrompt` has
 * what `keep` made of each stream.
 */
export async function underLoad<T, Kept>(
  options: StreamLoad,
  work: () => Promise<T>,
  keep: (one: StreamResult, index: number) => Kept,
): Promise<{ result: T; byPrompt: Kept[][] }> {
  const working: Interval = { startMs: Infinity, endMs: Infinity };
  const repeat = async (index: number, started: () => void): Promise<Kept[]> => {
    const kept: Kept[] = [];
    // The first streams have unequal lengths, so that a switch finds them at unequal positions, some early.
    let tokens = Math.max(2, Math.ceil((options.tokens * (index + 1)) / options.streams));
    for (; working.endMs === Infinity; tokens = options.tokens) {
      const one = await stream({ ...options, tokens }, index, started, working);
      kept.push(keep(one, index));
      if (one.fault) break;
    }
    return kept;
  };
  const byPrompt: Promise<Kept[]>[] = [];
  const begin = (index: number): Promise<void> =>
    new Promise((started) => byPrompt.push(repeat(index, started).finally(started)));
  await Promise.all(range(options.streams).map(begin));
  working.startMs = performance.now();
  const result = await work().finally(() => {
    working.endMs = performance.now();
    return Promise.all(byPrompt);
  });
  return { result, byPrompt: await Promise.all(byPrompt) };
}

/** The share of tokens that come before each stream's first difference. */
export function agreement(these: StreamResult[], those: StreamResult[]): number {
  const agreed = these.map(({ tokenIds }, index) => {
    const differs = tokenIds.findIndex((token, position) => token !== those[index]?.tokenIds[position]);
    return differs < 0 ? tokenIds.length : differs;
  });
  const tokens = sumOf(these, ({ tokenIds }) => tokenIds.length);
  return sumOf(agreed, Number) / Math.max(1, tokens);
}

/** A near-tie makes a stream diverge somewhere. Only wrong weights make most of them diverge at their first token. */
export function startsDifferently(these: StreamResult[], those: StreamResult[]): boolean {
  return 2 * these.filter(({ tokenIds }, index) => tokenIds[0] !== those[index]?.tokenIds[0]).length > these.length;
}

async function stream(
  { url, apiKey, model, tokens, timeoutMs }: StreamLoad,
  index: number,
  onToken = (): void => {},
  working?: Interval,
): Promise<StreamResult> {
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
  const result: StreamResult = {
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

interface CompletionCall {
  url: string;
  apiKey?: string;
  body: object;
  signal?: AbortSignal;
}

/** The choices of a streamed completion. It uses node:http, since fetch would give up during a long switch. */
export async function* streamCompletion({
  url,
  apiKey,
  body,
  signal,
}: CompletionCall): AsyncGenerator<z.output<typeof choiceSchema>> {
  const target = new URL("/v1/completions", url);
  const headers = { "content-type": "application/json", ...(apiKey && { authorization: `Bearer ${apiKey}` }) };
  const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
    (target.protocol === "https:" ? https : http)
      .request(target, { method: "POST", headers, signal, agent: false }, resolve)
      .on("error", reject)
      .end(JSON.stringify(body));
  });
  if (response.statusCode !== 200)
    throw new Error(`HTTP ${response.statusCode}: ${(await text(response)).slice(0, 300)}`);
  for await (const event of readServerSentEvents(response)) {
    const { choices, error } = eventSchema.parse(event);
    if (error) throw new Error(error.message);
    yield* choices;
  }
}
