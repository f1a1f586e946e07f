import type { Grid, GridLayout } from "../parallel/layouts.js";
import type { PrefillBacklog } from "../protocol/reports.js";
import { groupBy, minBy, sumOf } from "../support/collections.js";
import type { PrefillModel } from "./prefill.js";
import type { AttentionGroup } from "./scheduler/attention-group.js";
import type { Sequence } from "./scheduler/sequence.js";

/** For each generation that has not been prefilled, its furthest sample, since the samples share one prefill. */
export function unprefilled(sequences: Sequence[]): Sequence[] {
  const furthest = new Map<string, Sequence>();
  for (const sequence of sequences) {
    if (sequence.computed > (furthest.get(sequence.id)?.computed ?? -1)) furthest.set(sequence.id, sequence);
  }
  return [...furthest.values()].filter((sequence) => tokensLeft(sequence) > 0);
}

export function tokensLeft({ prompt, computed }: Sequence): number {
  return prompt.length - computed;
}

/** The prompts that wait for their first token, less what the prefix cache has of those that have not begun. */
export function beforeFirstToken(prompts: Sequence[], groups: AttentionGroup[]): Sequence[] {
  const withCached = (sequence: Sequence): Sequence => ({
    ...sequence,
    computed: Math.max(0, ...groups.map((group) => group.prefixOf(sequence).tokens)),
  });
  return prompts
    .filter(({ output }) => output.length === 0)
    .map((one) => (one.pages.length > 0 ? one : withCached(one)));
}

export function backlogsOf(prompts: Sequence[], model: PrefillModel, grid: Grid, nowMs: number): PrefillBacklog[] {
  const msIn = (layout: GridLayout, sequence: Sequence): number =>
    model.prefillMs({ ...grid, layout }, tokensLeft(sequence), sequence.computed);
  return [...groupBy(prompts, ({ priority }) => priority)].map(([priority, list]) => {
    const longest = minBy(list, (sequence) => -msIn("cp", sequence)) as Sequence;
    return {
      priority,
      tokens: tokensLeft(longest),
      waitedMs: Math.max(0, nowMs - longest.arrivedAtMs),
      aloneMs: { ep: msIn("ep", longest), tp: msIn("tp", longest), cp: msIn("cp", longest) },
      allInCpMs: sumOf(list, (sequence) => msIn("cp", sequence)),
    };
  });
}
