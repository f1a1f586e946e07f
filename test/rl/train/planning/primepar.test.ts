import fc from "fast-check";
import { describe, expect, it } from "vitest";
import type { Partition } from "../../../../src/rl/train/plan.js";
import { edgeSeconds, operandsOf } from "../../../../src/rl/train/planning/primepar/edge-cost.js";
import { halves, type OperatorName, operatorCost } from "../../../../src/rl/train/planning/primepar/operators.js";
import { operandTileOf, partitionsOf } from "../../../../src/rl/train/planning/primepar/partitions.js";
import {
  fullSpace,
  type SearchSpace,
  searchBlock,
  searchSegments,
} from "../../../../src/rl/train/planning/primepar/search.js";
import { at, range } from "../../../../src/support/collections.js";

const machine = {
  flops: 1e9,
  memoryBytesPerSecond: 1e12,
  linkBytesPerSecond: 1e8,
  networkBytesPerSecond: 1e7,
  latencySeconds: 0,
  devicesPerNode: 4,
  elementBytes: 2,
  stateBytes: 14,
};
const shape = {
  sequences: 8,
  sequenceTokens: 32,
  hidden: 256,
  heads: 8,
  kvHeads: 8,
  headDim: 32,
  width: 512,
  gated: true,
  experts: 1,
  expertsPerToken: 1,
};
const linear = { kind: "linear", rows: 256, inputs: 256, outputs: 256, matrices: 1 } as const;
const ring: Partition = [{ by: "ring", ways: 2 }];

function product<T>(lists: T[][]): T[][] {
  return lists.reduce<T[][]>((sofar, list) => sofar.flatMap((picks) => list.map((item) => [...picks, item])), [[]]);
}

describe("the cost model", () => {
  it("lists every sequence of splits with at most one ring", () => {
    // 3^5 plain sequences, 4 × 3^3 with a 2×2 ring, and 2 × 3 with a 4×4 one.
    expect(partitionsOf(32, ["tokens", "inputs", "outputs", "ring"])).toHaveLength(357);
  });

  it("places a ring's operands by equations 4 and 5", () => {
    const columns = (operand: "input" | "inputGradient" | "output") =>
      range(4).map((rank) => operandTileOf(ring, rank, operand, "inputs")[2] / 2);
    expect([columns("input"), columns("inputGradient"), columns("output")]).toEqual([
      [0, 1, 1, 0],
      [1, 0, 0, 1],
      [0, 1, 0, 1],
    ]);
  });

  it("hides a ring's transfers and holds nothing twice, where a split by inputs pays for an all-reduce", () => {
    const computeSeconds = (3 * 2 * 256 ** 3) / 4 / machine.flops;
    expect(operatorCost(linear, ring, machine)).toMatchObject({
      seconds: expect.closeTo(computeSeconds, 5),
      parameters: 256 ** 2 / 4,
      stashBytes: 256 ** 2 / 2,
    });
    const allReduceSeconds = (2 * (3 / 4) * 256 ** 2 * 2) / machine.linkBytesPerSecond;
    expect(operatorCost(linear, [{ by: "inputs", ways: 4 }], machine)?.seconds).toBeCloseTo(
      computeSeconds + allReduceSeconds,
      5,
    );
  });

  it("charges an edge for what a rank lacks, and more when that is on another node", () => {
    const tilings = (by: "tokens" | "inputs" | "outputs", perNode: number) =>
      operandsOf(linear, [{ by, ways: 2 }], perNode);
    expect(edgeSeconds(tilings("outputs", 2), tilings("inputs", 2), 1000, machine)).toBe(0);
    // A quarter of 2,000 bytes, forward and again backward.
    expect(edgeSeconds(tilings("outputs", 2), tilings("tokens", 2), 1000, machine)).toBeCloseTo(1000 / 1e8, 12);
    expect(edgeSeconds(tilings("outputs", 1), tilings("tokens", 1), 1000, machine)).toBeCloseTo(1000 / 1e7, 12);
  });
});

describe("the segmented search", () => {
  it("equals brute force on random costs", () => {
    const costs = fc.array(fc.integer({ min: 0, max: 99 }), { minLength: 3, maxLength: 3 });
    const table = fc.array(
      costs.map((row) => Float64Array.from(row)),
      { minLength: 3, maxLength: 3 },
    );
    const three = <T>(item: fc.Arbitrary<T>) => fc.array(item, { minLength: 3, maxLength: 3 });
    const segment = fc.record({ nodes: three(costs), edges: three(table), skip: table });
    const agrees = fc.property(segment, segment, (first, second) => {
      const total = (states: number[]) =>
        [first, second].reduce((sum, { nodes, edges, skip }, half) => {
          const state = (place: number) => at(states, (3 * half + place + 6) % 6);
          const chain = range(3).map((i) => at(at(nodes, i), state(i)) + at(at(at(edges, i), state(i - 1)), state(i)));
          return chain.reduce((a, b) => a + b, sum) + at(at(skip, state(-1)), state(2));
        }, 0);
      const { cost, states } = searchSegments([first, second]);
      expect(cost).toBe(Math.min(...product(range(6).map(() => range(3))).map(total)));
      expect(total(states)).toBe(cost);
    });
    fc.assert(agrees, { seed: 5, numRuns: 30 });
  });

  it("equals brute force on a transformer block over two ranks", () => {
    const names = halves.flat();
    const offered = new Map<OperatorName, Partition[]>();
    const space: SearchSpace = (name, operator) => {
      const all = fullSpace(2)(name, operator);
      offered.set(name, operator.kind === "elementwise" ? all.slice(1) : all);
      return offered.get(name) ?? [];
    };
    const searched = searchBlock(shape, machine, space);
    const all = product(names.map((name) => offered.get(name) ?? [])).map(
      (picks) => searchBlock(shape, machine, (name) => [at(picks, names.indexOf(name))])?.seconds ?? Number.NaN,
    );
    expect(searched?.seconds).toBeCloseTo(Math.min(...all), 12);
  });

  it.each([0, 1e-9])(
    "finds the same optimum when copies of the cheapest states fill its shortlist, at a price of %d",
    (price) => {
      const copied: SearchSpace = (name, operator) =>
        fullSpace(2)(name, operator).flatMap((one) => range(40).map(() => one));
      const [plain, crowded] = [fullSpace(2), copied].map(
        (space) => searchBlock(shape, machine, space, price)?.seconds,
      );
      expect(crowded).toBeCloseTo(plain ?? Number.NaN, 12);
    },
  );

  it("gives up time for memory as memory gets dearer", () => {
    const [fast, lean] = [0, 1].map((price) => searchBlock(shape, machine, fullSpace(8), price));
    const bytes = (plan: typeof fast) => (plan ? plan.parameters * machine.stateBytes + plan.stashBytes : Number.NaN);
    expect(bytes(lean)).toBeLessThan(bytes(fast));
    expect(lean?.seconds).toBeGreaterThan(fast?.seconds ?? Number.NaN);
  });
});
