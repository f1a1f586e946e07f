import { plainSampling } from "../../protocol/plain-sampling.js";
import type { Clock } from "../../support/clock.js";
import { at, range } from "../../support/collections.js";
import type { Ask } from "../dialects/dialect.js";
import type { EngineClient } from "./client.js";

/** Every vocabulary has this many tokens. */
const commonTokens = 256;
const promptTokens = 64;
const outputTokens = 32;

/** The mean length of a probe's sequences while they are timed. */
export const probeContextTokens = promptTokens + (3 * outputTokens) / 4;

function probeAsk(sample: number, prompt: number, maxTokens: number): Ask {
  const tokenIds = range(prompt).map((position) => (sample + 31 * position) % commonTokens);
  return { tokenIds, resumedAt: 0, sample, sampling: { ...plainSampling, temperature: 0, maxTokens }, priority: 0 };
}

/** A prefill and a decode step. An engine can report good health and still die of its first request. */
export async function firstTokens(client: EngineClient, signal: AbortSignal): Promise<void> {
  let tokens = 0;
  for await (const { tokenIds } of client.generate(probeAsk(1, 2, 2), signal)) tokens += tokenIds.length;
  if (tokens === 0) throw new Error("its first reply had no token");
}

/** The time of a decode step. It is taken over each sequence's second half, when the prefills are done. */
export async function probeStepMs(
  client: EngineClient,
  batch: number,
  clock: Clock,
  signal: AbortSignal,
): Promise<number> {
  const time = async (sample: number): Promise<number> => {
    let tokens = 0;
    let half = { tokens, atMs: clock.now() };
    // A signal of its own, since Node warns of more than ten listeners on one.
    for await (const chunk of client.generate(
      probeAsk(sample, promptTokens, outputTokens),
      AbortSignal.any([signal]),
    )) {
      tokens += chunk.tokenIds.length;
      if (tokens <= outputTokens / 2) half = { tokens, atMs: clock.now() };
    }
    return (clock.now() - half.atMs) / Math.max(1, tokens - half.tokens);
  };
  const times = await Promise.all(range(batch).map(time));
  return at(
    times.sort((a, b) => a - b),
    batch >> 1,
  );
}
