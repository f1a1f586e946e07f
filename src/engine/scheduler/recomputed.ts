import { groupBy, sumOf } from "../../support/collections.js";
import { prefixTokens, type Sequence } from "./sequence.js";

/**
 * The tokens that a node prefills again when the `dropped` sequences lose their KV and the `kept` ones do not.
 * Samples share their prompt, so it counts once, and only as far as no sample of it is kept.
 */
export function tokensToRecompute(dropped: Sequence[], kept: Sequence[]): number {
  const keptById = groupBy(kept, ({ id }) => id);
  const sharedBy = (samples: Sequence[]): number =>
    samples.reduce((most, sample) => Math.max(most, Math.min(sample.computed, prefixTokens(sample))), 0);
  const shared = sumOf(
    groupBy(dropped, ({ id }) => id),
    ([id, samples]) => Math.max(0, sharedBy(samples) - sharedBy(keptById.get(id) ?? [])),
  );
  return shared + sumOf(dropped, (sample) => Math.max(0, sample.computed - prefixTokens(sample)));
}
