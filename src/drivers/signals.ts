import type { Signals } from "../protocol/reports.js";
import { sumOf } from "../support/collections.js";
import type { Load } from "./dialects/dialect.js";
import type { Stream } from "./streams.js";

export type Work = Omit<Signals, "kvTokenCapacity" | "steps" | "switches">;

/** An engine's gauges lag, so the count of sequences is the driver's own, and the gauges say how it divides. */
export function workOf(streams: Stream[], load: Load | undefined, kvTokens: number): Work {
  const lengthOf = ({ generation, output }: Stream): number => generation.promptTokenIds.length + output.length;
  const waiting = Math.min(streams.length, Math.round(load?.waiting ?? 0));
  const running = streams.length - waiting;
  const unprefilled = new Map(
    streams.filter(({ decoding }) => !decoding).map((one) => [one.generation.id, lengthOf(one)]),
  );
  return {
    running,
    waiting,
    contextTokens: Math.round((sumOf(streams, lengthOf) * running) / Math.max(1, streams.length)),
    generatedTokens: sumOf(streams, ({ output }) => output.length),
    budgetTokens: sumOf(streams, ({ generation, output }) => generation.sampling.maxTokens - output.length),
    prefillTokens: sumOf(unprefilled.values(), (tokens) => tokens),
    kvTokensUsed: streams.length > 0 ? Math.round((load?.kvFraction ?? 0) * kvTokens) : 0,
  };
}
