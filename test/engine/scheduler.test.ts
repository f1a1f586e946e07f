import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { AttentionGroup } from "../../src/engine/scheduler/attention-group.js";
import type { Batch, PageCopy } from "../../src/engine/scheduler/batch.js";
import { PagePool } from "../../src/engine/scheduler/page-pool.js";
import { ageingMs, Scheduler } from "../../src/engine/scheduler/scheduler.js";
import { createSequences, pageTokens } from "../../src/engine/scheduler/sequence.js";
import { range, sumOf } from "../../src/support/collections.js";
import { ManualClock } from "../support/manual-clock.js";
import { greedy } from "../support/unit.js";

/** A scheduler whose "KV" is the token ids themselves, so that a wrong page shows. */
function setUp({ pages = 64, sequences = 8, batchTokens = 32, groups = 1 } = {}) {
  const clock = new ManualClock();
  const scheduler = new Scheduler(clock);
  scheduler.groups = range(groups).map(
    () => new AttentionGroup(new PagePool(range(pages)), { sequences, batchTokens }),
  );
  const caches = range(groups).map(() => new Array<number>(2 * pages * pageTokens).fill(-1));
  const copy = (cache: number[], copies: PageCopy[]) => {
    for (const [from, to] of copies) cache.copyWithin(to * pageTokens, from * pageTokens, (from + 1) * pageTokens);
  };
  let serial = 0;
  return {
    clock,
    scheduler,
    submit(length: number, { n = 1, maxTokens = 4, priority = 0 } = {}) {
      const id = `test:${++serial}` as const;
      const promptTokenIds = range(length).map((position) => 1000 * serial + position);
      const samples = range(n).map((index) => ({ index, tokenIds: [] }));
      const generation = { id, promptTokenIds, samples, sampling: { ...greedy, maxTokens }, priority };
      scheduler.enqueue(createSequences(generation, 4096, clock.now()).sequences);
      return id;
    },
    confineTo(usable: number[]) {
      for (const [group, copies] of scheduler.confineTo(usable).entries()) copy(caches[group], copies);
    },
    step(): Batch[] | undefined {
      const batches = scheduler.schedule();
      const sampled = batches?.map(({ copies, chunks, toSample }, group) => {
        const cache = caches[group];
        const slot = (table: number[], at: number) =>
          table[Math.floor(at / pageTokens)] * pageTokens + (at % pageTokens);
        copy(cache, copies);
        for (const { start, tokenIds, pages } of chunks) {
          for (const [i, id] of tokenIds.entries()) cache[slot(pages, start + i)] = id;
        }
        return toSample.map(({ prompt, output, pages, sample }) => {
          const tokens = [...prompt, ...output];
          if (tokens.some((id, position) => cache[slot(pages, position)] !== id)) throw new Error("wrong KV");
          return { tokenId: 100 * sample + output.length, logprob: 0, topLogprobs: [] };
        });
      });
      if (batches && sampled) scheduler.update(batches, sampled, 4096);
      return batches;
    },
  };
}

const tokensIn = (batches: Batch[] = []) =>
  sumOf(
    batches.flatMap(({ chunks }) => chunks),
    ({ tokenIds }) => tokenIds.length,
  );
const runningIds = (scheduler: Scheduler) => scheduler.running.map(({ id }) => id);

describe("the scheduler", () => {
  it("prefills in chunks beside those that decode", () => {
    const { submit, step } = setUp();
    submit(1, { maxTokens: 100 });
    submit(70);
    expect(range(4).map(() => step()?.[0].chunks.map(({ tokenIds }) => tokenIds.length))).toEqual([
      [1, 31],
      [1, 31],
      [1, 8],
      [1, 1],
    ]);
  });

  it("prefills a prompt once for all its samples, which share its whole pages", () => {
    const { submit, step, scheduler } = setUp();
    submit(40, { n: 4, maxTokens: 1 });
    const first = tokensIn(step());
    expect(scheduler.groups[0].pool.used).toBe(2 + 4);
    expect(first + sumOf(range(5), () => tokensIn(step()))).toBe(39 + 4);
  });

  it("lets an urgent sequence preempt a less urgent one, but not an equal", () => {
    const { submit, step, scheduler } = setUp({ sequences: 1 });
    const slow = submit(5, { priority: 1, maxTokens: 100 });
    submit(5, { priority: 1 });
    step();
    expect(runningIds(scheduler)).toEqual([slow]);
    const urgent = submit(5);
    step();
    expect(runningIds(scheduler)).toEqual([urgent]);
    expect(scheduler.waiting.map(({ id }) => id)).toContain(slow);
  });

  it("raises the last tier one sequence at a time, however much urgent work there is", async () => {
    const { submit, step, scheduler, clock } = setUp({ sequences: 1 });
    const [starved, next] = range(2).map(() => submit(1, { priority: 1, maxTokens: 2 }));
    await clock.advance(1);
    for (const _ of range(20)) submit(1, { maxTokens: 1 });
    step();
    await clock.advance(ageingMs);
    step();
    expect(runningIds(scheduler)).toEqual([starved]);
    for (const _ of range(5)) step();
    expect(scheduler.waiting.at(-1)?.id).toBe(next);
  });

  it("notices a leaked page when it falls idle", () => {
    const { step, scheduler } = setUp();
    scheduler.groups[0].pool.allocate();
    expect(step).toThrow(/KV pages leaked/);
  });

  it("keeps every sequence's KV right, and ends with all pages free, whatever happens", () => {
    const upTo = (max: number, min = 1) => fc.integer({ min, max });
    const event = fc.oneof(
      fc.record({ length: upTo(70), n: upTo(4), maxTokens: upTo(30), priority: upTo(2, 0) }),
      fc.record({ steps: upTo(6) }),
      fc.record({ cancel: upTo(8), sample: fc.option(upTo(3, 0), { nil: undefined }) }),
      fc.record({ firstPage: upTo(7, 0), count: upTo(12, 7) }),
    );
    fc.assert(
      fc.property(fc.array(event, { minLength: 10, maxLength: 30 }), upTo(2), (events, groups) => {
        const { submit, step, confineTo, scheduler } = setUp({ pages: 12, sequences: 5, groups });
        for (const next of events) {
          if ("length" in next) submit(next.length, next);
          else if ("steps" in next) range(next.steps).forEach(step);
          else if ("cancel" in next) scheduler.cancel(`test:${next.cancel}`, next.sample);
          else confineTo(range(next.count).map((page) => page + next.firstPage));
        }
        while (step());
        expect(scheduler.waiting).toEqual([]);
      }),
      { seed: 1, numRuns: 100 },
    );
  });
});

it.each([
  ["whole requests", 1, 8],
  ["the samples of a prompt, which share it", 3, 10],
  ["some samples of a prompt", 3, 14],
])("counts the tokens that are computed again when it loses the pages of %s", (_, n, usable) => {
  const computedWhen = (disturbed: boolean) => {
    const { scheduler, submit, step, confineTo } = setUp({ batchTokens: 256, sequences: 9 });
    for (const _ of range(3)) submit(40, { n, maxTokens: 7 });
    let tokens = 0;
    for (let steps = 1, batches = step(); batches; steps++, batches = step()) {
      tokens += sumOf(batches[0].chunks, ({ tokenIds }) => tokenIds.length);
      if (!disturbed || steps !== 4) continue;
      confineTo(range(usable));
      confineTo(range(64));
    }
    return { tokens, displaced: scheduler.tokensDisplaced };
  };
  const { tokens, displaced } = computedWhen(true);
  expect(displaced).toBeGreaterThan(0);
  expect(displaced).toBe(tokens - computedWhen(false).tokens);
});
