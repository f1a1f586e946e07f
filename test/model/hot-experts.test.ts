import fc from "fast-check";
import { describe, expect, it } from "vitest";
import type { LocalRanks } from "../../bench/support/ranks.js";
import { planExpertCopies, rankLoads } from "../../src/distributed/eplb.js";
import { range, sumOf } from "../../src/support/collections.js";
import { loadRanks } from "./ranks.js";
import { seeded } from "./support.js";

const total = (values: Iterable<number>) => sumOf(values, (value) => value);

describe("a plan of copies", () => {
  const owners = [0, 0, 1, 1, 2, 2];

  it("spreads one hot expert over all ranks", () => {
    const load = { ranks: 3, owners, rows: [700, 40, 40, 40, 40, 40] };
    expect(rankLoads(load, planExpertCopies(load, 1, [])).map(Math.round)).toEqual([300, 300, 300]);
  });

  it("moves a whole expert when an idle rank has room for all its rows", () => {
    const load = { ranks: 3, owners, rows: [100, 100, 50, 50, 0, 0] };
    expect(planExpertCopies(load, 1, [])).toEqual([{ expert: 0, rank: 2, slot: 0, share: 1 }]);
  });

  it("leaves a copy that stays in its slot", () => {
    const load = { ranks: 3, owners, rows: [100, 100, 50, 50, 0, 0] };
    expect(planExpertCopies(load, 2, [{ expert: 0, rank: 2, slot: 1, share: 0.1 }])[0].slot).toBe(1);
  });

  it("never adds to the busiest rank, loses no row and fills no slot twice", () => {
    const rows = fc.array(fc.nat(1000), { minLength: 1, maxLength: 24 });
    const property = fc.property(rows, fc.integer({ min: 2, max: 6 }), fc.nat(3), (counts, ranks, slots) => {
      const load = { ranks, owners: counts.map((_, expert) => expert % ranks), rows: counts };
      const copies = planExpertCopies(load, slots, planExpertCopies({ ...load, rows: counts.toReversed() }, slots, []));
      const loads = rankLoads(load, copies);
      expect(Math.max(...loads)).toBeLessThanOrEqual(Math.max(...rankLoads(load, [])));
      expect(Math.min(...loads)).toBeGreaterThan(-1e-6);
      expect(total(loads)).toBeCloseTo(total(counts));
      expect(new Set(copies.map(({ rank, slot }) => `${rank} ${slot}`)).size).toBe(copies.length);
      expect(copies.every(({ slot, rank, expert }) => slot < slots && rank !== load.owners[expert])).toBe(true);
    });
    fc.assert(property, seeded);
  });
});

describe("ranks with spare slots", () => {
  /** Steps of one token over and over, which routes every row alike. Returns the last one's results. */
  async function repeat(ranks: LocalRanks, tokenId: number, steps: number) {
    const step = async () => {
      const before = ranks.stats();
      const threads = range(4).map(() => ranks.open());
      const drawn = await ranks.step(
        threads,
        threads.map(() => range(48).fill(tokenId)),
      );
      const rows = ranks.stats().map(({ expertRows }, rank) => total(expertRows) - total(before[rank].expertRows));
      return { drawn: drawn[0], imbalance: (Math.max(...rows) * rows.length) / total(rows) };
    };
    for (let i = 1; i < steps; i++) await step();
    return step();
  }

  it("follow skewed routing as it shifts, and give the same results", async () => {
    const load = (spareExperts: number) =>
      loadRanks("qwen3-moe-head32", { layout: "ep", devices: 4, settings: { spareExperts, weights: "int8" } });
    const [fixed, balanced] = [await load(0), await load(1)];
    for (const tokenId of [11, 300]) {
      const [before, after] = [await repeat(fixed, tokenId, 1), await repeat(balanced, tokenId, 25)];
      expect(before.imbalance).toBe(2);
      expect(after.imbalance).toBeLessThan(1.1);
      expect(after.drawn.tokenId).toBe(before.drawn.tokenId);
      expect(after.drawn.logprob).toBeCloseTo(before.drawn.logprob, 4);
    }
    expect(total(balanced.stats().map(({ expertCopies }) => expertCopies))).toBeGreaterThan(0);
    expect(total(fixed.stats().map(({ expertCopies }) => expertCopies))).toBe(0);
  });
});
