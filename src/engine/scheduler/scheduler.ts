import type { SampledToken } from "../../kernels/index.js";
import type { EngineUpdate } from "../../protocol/engine.js";
import { cachedTokensPerSequence, type GenerationId } from "../../protocol/generation.js";
import type { Clock } from "../../support/clock.js";
import { at, groupBy, minBy, sumOf } from "../../support/collections.js";
import type { AttentionGroup, ScheduledBatch } from "./attention-group.js";
import type { PageCopy } from "./batch.js";
import { byUrgency, finishReason, insertByUrgency, prefixTokens, type Sequence } from "./sequence.js";

/** Once in this time, the sequence that has waited longest is raised to the most urgent priority present. */
export const ageingMs = 2000;

/** Continuous batching for one node. Sequences wait in one queue, and each is admitted to one attention group. */
export class Scheduler {
  groups: AttentionGroup[] = [];
  /** Most urgent first. */
  waiting: Sequence[] = [];
  /** Tokens that are prefilled again because `confineTo` took their pages. */
  tokensDisplaced = 0;
  private agedAtMs: number;

  constructor(private readonly clock: Clock) {
    this.agedAtMs = clock.now();
  }

  get running(): Sequence[] {
    return this.groups.flatMap((group) => group.running);
  }

  get sequences(): Sequence[] {
    return [...this.running, ...this.waiting];
  }

  enqueue(sequences: Sequence[]): void {
    for (const sequence of sequences) insertByUrgency(this.waiting, sequence);
  }

  cancel(id: GenerationId, sample?: number): void {
    const matches = (sequence: Sequence): boolean =>
      sequence.id === id && (sample ?? sequence.sample) === sequence.sample;
    this.waiting = this.waiting.filter((sequence) => !matches(sequence));
    for (const group of this.groups) for (const sequence of group.running.filter(matches)) group.remove(sequence);
  }

  /** Returns a batch for each group, or nothing when nothing can run. `update` must follow before the next call. */
  schedule(): ScheduledBatch[] | undefined {
    for (const group of this.groups) this.enqueue(group.grow());
    this.age();
    while (this.waiting.length > 0 && this.admit(at(this.waiting, 0))) this.waiting.shift();
    if (this.groups.some((group) => group.running.length > 0)) return this.groups.map((group) => group.nextBatch());
    for (const group of this.groups) group.pool.assertAllFree();
    return undefined;
  }

  /** Appends the sampled tokens to their sequences, frees those that have finished, and returns what to stream. */
  update(batches: ScheduledBatch[], sampled: SampledToken[][], maxSequenceTokens: number): EngineUpdate[] {
    for (const group of this.groups) group.afterStep();
    return batches.flatMap(({ toSample }, group) =>
      toSample.flatMap((sequence, row) => {
        const cancelled = sequence.pages.length === 0;
        if (cancelled) return [];
        const update = append(sequence, at(at(sampled, group), row), maxSequenceTokens);
        if (update.finishReason) at(this.groups, group).remove(sequence);
        return update;
      }),
    );
  }

  /** Moves all KV into `usable` pages, preempting what does not fit. Returns the copies that each group must make. */
  confineTo(usable: number[]): PageCopy[][] {
    return this.groups.map((group) => {
      const before = new Map(group.running.map((sequence) => [sequence, { ...sequence }]));
      const { copies, preempted } = group.confineTo(usable);
      const dropped = preempted.flatMap((sequence) => before.get(sequence) ?? []);
      this.tokensDisplaced += tokensToRecompute(dropped, group.running);
      this.enqueue(preempted);
      return copies;
    });
  }

  private admit(sequence: Sequence): boolean {
    const candidates = this.groups.filter((group) => group.hasRoomFor(sequence));
    const load = (group: AttentionGroup): number =>
      group.running.length - (candidates.length > 1 ? group.prefixOf(sequence).tokens / cachedTokensPerSequence : 0);
    const withSibling = candidates.find((group) => group.siblingOf(sequence));
    const group = withSibling ?? minBy(candidates, load) ?? this.makeRoomFor(sequence);
    group?.admit(sequence);
    return group !== undefined;
  }

  private makeRoomFor(sequence: Sequence): AttentionGroup | undefined {
    const lastPriority = ({ running }: AttentionGroup): number => running.at(-1)?.priority ?? -Infinity;
    const group = minBy(this.groups, (candidate) => -lastPriority(candidate));
    if (!group || group.pagesFor(sequence) > group.pool.capacity) return undefined;
    while (!group.hasRoomFor(sequence)) {
      if (lastPriority(group) <= sequence.priority) return undefined;
      this.enqueue([group.preempt()]);
    }
    return group;
  }

  /** Promotes one sequence at a time, so that a deep backlog keeps moving without crowding out the urgent tiers. */
  private age(): void {
    const now = this.clock.now();
    if (now - this.agedAtMs < ageingMs) return;
    this.agedAtMs = now;
    const top = minBy(this.sequences, ({ priority }) => priority)?.priority ?? 0;
    const passedOver = this.waiting.filter(({ priority }) => priority > top);
    const oldest = minBy(passedOver, ({ arrivedAtMs }) => arrivedAtMs);
    if (!oldest || now - oldest.arrivedAtMs < ageingMs) return;
    oldest.priority = top;
    this.waiting.sort(byUrgency);
  }
}

function append(sequence: Sequence, token: SampledToken, maxSequenceTokens: number): EngineUpdate {
  const { id, sample, output, sampling } = sequence;
  const offset = output.push(token.tokenId) - 1;
  const update: EngineUpdate = { id, sample, offset, tokenIds: [token.tokenId], logprobs: [token.logprob] };
  if (offset === 0) update.cachedTokens = sequence.cachedTokens;
  if (sampling.topLogprobs > 0) update.topLogprobs = [token.topLogprobs];
  const reason = finishReason(sequence, maxSequenceTokens);
  if (reason) update.finishReason = reason;
  return update;
}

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
