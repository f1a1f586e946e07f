import { setMaxListeners } from "node:events";
import { streamCompletion } from "../../src/cli/check/load-generator.js";
import { presets } from "../../src/model/synthetic/presets.js";
import { withDeadline } from "../../src/support/async.js";
import { sleep, systemClock } from "../../src/support/clock.js";
import { range } from "../../src/support/collections.js";
import type { LocalService } from "../support/local-service.js";
import { median } from "../support/statistics.js";
import { promptOf } from "../support/workloads.js";

const [settlingTokens, timedTokens] = [8, 16];

/** Streams `batch` completions. Returns the time between their tokens before `events`, and the longest during each. */
export async function gapsAround(
  service: LocalService,
  batch: number,
  events: (() => Promise<unknown>)[],
  promptTokens = 16,
): Promise<{ stepMs: number; longestMs: number[] }> {
  const done = new AbortController();
  setMaxListeners(0, done.signal);
  const arrivals = range(batch).map((): number[] => []);
  const streams = arrivals.map(async (times, index) => {
    const prompt = promptOf(index, promptTokens, presets.bench.vocab_size);
    const body = { model: service.name, prompt, max_tokens: 8192, ignore_eos: true, stream: true, seed: index };
    for await (const _ of streamCompletion({ url: service.url, body, signal: done.signal }))
      times.push(performance.now());
  });
  const advance = async (tokens: number): Promise<void> => {
    const goals = arrivals.map(({ length }) => length + tokens);
    const reached = async (): Promise<void> => {
      while (!done.signal.aborted && arrivals.some(({ length }, index) => length < (goals[index] ?? 0))) {
        await sleep(systemClock, 20);
      }
    };
    await withDeadline(Promise.race([reached(), ...streams]), 600_000, "the streams");
  };
  const gapsSince = (ms: number): number[] =>
    arrivals.flatMap((times) => times.flatMap((time, index) => (time > ms ? time - (times[index - 1] ?? time) : [])));

  try {
    await advance(settlingTokens);
    const steadyAtMs = performance.now();
    await advance(timedTokens);
    const stepMs = median(gapsSince(steadyAtMs));
    const longestMs: number[] = [];
    for (const event of events) {
      const eventAtMs = performance.now();
      await event();
      await advance(settlingTokens);
      longestMs.push(gapsSince(eventAtMs).reduce((a, b) => Math.max(a, b)));
    }
    return { stepMs, longestMs };
  } finally {
    done.abort();
    await Promise.allSettled(streams);
  }
}
