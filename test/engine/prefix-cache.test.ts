import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { lastNodeOf, positionsOf } from "../../src/distributed/ring/token-sharding.js";
import { AttentionGroup } from "../../src/engine/scheduler/attention-group.js";
import type { Chunk, PageCopy } from "../../src/engine/scheduler/batch.js";
import { PagePool } from "../../src/engine/scheduler/page-pool.js";
import { Scheduler } from "../../src/engine/scheduler/scheduler.js";
import { createSequences, pageTokens } from "../../src/engine/scheduler/sequence.js";
import { range } from "../../src/support/collections.js";
import { ManualClock } from "../support/manual-clock.js";
import { greedy } from "../support/unit.js";

/** A scheduler whose "KV" of a token is a hash of all the tokens up to it, so that any wrong page or slot shows. */
function setUp({ pages = 64, nodes = 1, groups = 1, batchTokens = 40 } = {}) {
  const scheduler = new Scheduler(new ManualClock());
  const options = { sequences: 8, batchTokens, nodes, prefixCache: true };
  scheduler.groups = range(groups).map(() => new AttentionGroup(new PagePool(range(pages)), options));
  const arenas = range(groups).map(() => range(nodes).map(() => new Int32Array(2 * pages * pageTokens)));
  const chained = (before: number, token: number) => Math.imul(before ^ (token + 1), 0x9e3779b1) + 1;
  const copy = (group: number, copies: PageCopy[]) => {
    for (const arena of arenas[group]) {
      for (const [from, to] of copies) arena.copyWithin(to * pageTokens, from * pageTokens, (from + 1) * pageTokens);
    }
  };
  const counts = { serial: 0, computed: 0, cached: [] as number[] };

  /** Returns a reader of the sequence's KV by position. */
  function write(ring: Int32Array[], { start, tokenIds, pages, deals }: Chunk) {
    const places: [Int32Array, number][] = [];
    for (const [node, arena] of ring.entries()) {
      const held = deals ? positionsOf(deals, nodes, node) : range(start + tokenIds.length);
      for (const [i, position] of held.entries()) {
        places[position] = [arena, pages[Math.floor(i / pageTokens)] * pageTokens + (i % pageTokens)];
      }
    }
    const read = (position: number) => (position < 0 ? 0 : places[position][0][places[position][1]]);
    for (const [i, id] of tokenIds.entries())
      places[start + i][0][places[start + i][1]] = chained(read(start + i - 1), id);
    counts.computed += tokenIds.length;
    return read;
  }

  function step(meanwhile = () => {}) {
    const batches = scheduler.schedule();
    const sampled = batches?.map(({ copies, chunks, toSample }, group) => {
      copy(group, copies);
      const last = chunks.flatMap((chunk) => {
        const read = write(arenas[group], chunk);
        return chunk.draw ? [read] : [];
      });
      return toSample.map(({ prompt, output, sample }, row) => {
        let expected = 0;
        for (const [position, id] of [...prompt, ...output].entries()) {
          expected = chained(expected, id) | 0;
          if (last[row](position) !== expected) throw new Error(`wrong KV at ${position}`);
        }
        return { tokenId: sample, logprob: 0, topLogprobs: [] };
      });
    });
    meanwhile();
    const updates = batches && sampled ? scheduler.update(batches, sampled, 4096) : [];
    counts.cached.push(...updates.flatMap(({ cachedTokens }) => cachedTokens ?? []));
    return batches;
  }
  function submit(promptTokenIds: number[], { n = 1, maxTokens = 1, priority = 0 } = {}) {
    const samples = range(n).map((index) => ({ index, tokenIds: [] }));
    const sampling = { ...greedy, maxTokens };
    const generation = { id: `test:${++counts.serial}` as const, promptTokenIds, samples, sampling, priority };
    scheduler.enqueue(createSequences(generation, 4096, 0).sequences);
  }
  return {
    scheduler,
    step,
    submit,
    confineTo: (usable: number[]) => scheduler.confineTo(usable).map((copies, group) => copy(group, copies)),
    run(...request: Parameters<typeof submit>) {
      [counts.computed, counts.cached] = [0, []];
      submit(...request);
      while (step());
      return { computed: counts.computed, cached: counts.cached };
    },
  };
}

const zeros = (count: number) => range(count).map(() => 0);

describe("the prefix cache", () => {
  it.each([1, 2, 3])("lets a later turn on %i nodes prefill only what follows its last full page", (nodes) => {
    const { run } = setUp({ nodes });
    expect(run(range(90), { maxTokens: 10 })).toEqual({ computed: 99, cached: [0] });
    expect(run([...range(90), ...zeros(10), ...range(20)])).toEqual({ computed: 24, cached: [96] });
  });

  it("runs the last token of a prompt that it holds whole, and tells every sample the same count", () => {
    const { run } = setUp();
    run(range(32));
    expect(run(range(32), { n: 2 })).toEqual({ computed: 17, cached: [16, 16] });
  });

  it("does not take equal tokens after a different start for the same", () => {
    const { run } = setUp();
    run(range(64));
    expect(run([9, ...range(64).slice(1)]).cached).toEqual([0]);
  });

  it("gives way to new work, the ends of the longest unused sequences first", () => {
    const { run, scheduler } = setUp({ pages: 8 });
    run(range(65));
    expect(scheduler.groups[0].pool.free).toBe(8);
    run(zeros(96));
    expect(run(range(65)).cached).toEqual([32]);
  });

  it("runs a prompt in the group that has its prefix", () => {
    const { run, submit } = setUp({ groups: 2 });
    submit(zeros(5));
    run(range(40));
    expect(run(range(50)).cached).toEqual([32]);
  });

  it("is never wrong, on any ring, whatever happens", () => {
    const upTo = (max: number, min = 1) => fc.integer({ min, max });
    const event = fc.oneof(
      fc.record({ length: upTo(90), fork: upTo(90), n: upTo(3), maxTokens: upTo(20), priority: upTo(2, 0) }),
      fc.record({ steps: upTo(6) }),
      fc.record({ cancel: upTo(8), sample: fc.option(upTo(2, 0), { nil: undefined }) }),
      fc.record({ firstPage: upTo(7, 0), count: upTo(12, 8) }),
    );
    const forking = (length: number, fork: number) => range(length).map((i) => (i < fork ? 0 : fork));
    const events = fc.array(event, { minLength: 10, maxLength: 40 });
    fc.assert(
      fc.property(events, upTo(4), upTo(60, 5), (list, nodes, batchTokens) => {
        const { submit, step, confineTo, scheduler } = setUp({ pages: 12, nodes, batchTokens });
        for (const next of list) {
          if ("length" in next) submit(forking(next.length, next.fork), next);
          else if ("steps" in next) range(next.steps).map(() => step());
          else if ("cancel" in next) step(() => scheduler.cancel(`test:${next.cancel}`, next.sample));
          else confineTo(range(next.count).map((page) => page + next.firstPage));
        }
        while (step());
        expect(scheduler.waiting).toEqual([]);
      }),
      { seed: 1, numRuns: 60 },
    );
  });
});

describe("decoding on a ring", () => {
  it("spreads each step's tokens over the nodes, though the samples have one length", () => {
    const { submit, step } = setUp({ nodes: 3 });
    submit(range(7), { n: 6, maxTokens: 20 });
    for (const _ of range(4)) step();
    for (const _ of range(5)) {
      const nodes = step()?.[0].chunks.map(({ deals = [] }) => lastNodeOf(deals, 3));
      expect(nodes?.sort()).toEqual([0, 0, 1, 1, 2, 2]);
    }
  });
});
