import fc from "fast-check";
import { describe, expect, it } from "vitest";
import type { ProcessGroup } from "../../../src/distributed/collective/process-group.js";
import { chooseRingVariant, passKv, passQ } from "../../../src/distributed/ring/attention.js";
import { lastNodeOf, positionsOf, zigzagBetween } from "../../../src/distributed/ring/token-sharding.js";
import { createPodMemory } from "../../../src/distributed/transport/pod-memory.js";
import { asRows, type Kernels, type KvPages, loadKernels, newMatrix, rowOf } from "../../../src/kernels/index.js";
import { Workspace } from "../../../src/kernels/workspace.js";
import { range, sumOf } from "../../../src/support/collections.js";
import { groupsOf, openAll } from "../collective/support.js";

const kernels = loadKernels();
const upTo = (max: number, min = 1) => fc.integer({ min, max });
const spread = (counts: number[]) => Math.max(...counts) - Math.min(...counts);
const sentBy = (group: ProcessGroup) => sumOf(group.traffic(), ({ bytes }) => bytes);

describe("sharding tokens over a ring", () => {
  it("gives node i chunks i and 2N − 1 − i of the new tokens", () => {
    const shardings = zigzagBetween([8, 16], 0);
    expect(range(2).map((node) => positionsOf(shardings, 2, node))).toEqual([
      [8, 9, 14, 15],
      [10, 11, 12, 13],
    ]);
  });

  it("sends each decoded token to the next node", () => {
    const nodeAt = (end: number) => lastNodeOf(zigzagBetween(range(end + 1), 0), 3);
    expect([1, 2, 3, 4, 5].map(nodeAt)).toEqual([0, 1, 2, 0, 1]);
  });

  it("keeps KV even to a token, and attention even to within one chunk, over any turns", () => {
    fc.assert(
      fc.property(upTo(4, 2), upTo(3, 0), fc.array(upTo(300), { minLength: 1, maxLength: 5 }), (nodes, turn, steps) => {
        const cuts = range(steps.length + 1).map((count) => sumOf(steps.slice(0, count), Number));
        const shardings = zigzagBetween(cuts, turn % nodes);
        const held = range(nodes).map((node) => positionsOf(shardings, nodes, node));
        expect(held.flat().sort((a, b) => a - b)).toEqual(range(cuts[cuts.length - 1]));
        expect(spread(held.map(({ length }) => length))).toBeLessThanOrEqual(1);
        for (const sharding of shardings) {
          const work = range(nodes).map((node) =>
            sumOf(positionsOf([sharding], nodes, node), (position) => position + 1),
          );
          expect(spread(work)).toBeLessThanOrEqual(
            Math.ceil((sharding.end - sharding.start) / (2 * nodes)) * sharding.end,
          );
        }
      }),
      { seed: 1, numRuns: 200 },
    );
  });
});

describe("Algorithm 5", () => {
  // Llama 3 405B on 4 nodes at 128,000 tokens, with the rates that follow from the paper's Table 4.
  const rates = { nodes: 4, kvPerQuery: 1 / 8, elementBytes: 2, flopsPerSecond: 506e12, bytesPerSecond: 26e9 };
  it.each([
    [0.01, "passQ"],
    [0.025, "passQ"],
    [0.1, "passKv"],
    [1, "passKv"],
  ])("picks the faster ring of the paper's Table 3 at a miss rate of %d", (missRate, kind) => {
    expect(chooseRingVariant(128_000 * missRate, 128_000 * (1 - missRate), rates)).toBe(kind);
  });
});

interface Case {
  sequences: { cached: number; fresh: number }[];
  kvHeads: number;
  group: number;
  keyWidth: number;
  valueWidth: number;
  valuesInKeys: boolean;
  window?: number;
}

/** Rows that depend only on what they are for, the sequence and the position. */
function rowsOf(salt: number, positions: number[][], cols: number) {
  const values = positions.flatMap((list, sequence) =>
    list.flatMap((position) => range(cols).map((col) => Math.sin(salt + 7.3 * sequence + 1.7 * position * (col + 1)))),
  );
  return asRows(new Float32Array(values), values.length / cols, cols);
}

/** What one node has when `held` are its positions of each sequence, and it runs those that are not cached. */
function nodeWith(shape: Case, held: number[][]) {
  const { sequences, kvHeads, group, keyWidth, valueWidth, valuesInKeys, window } = shape;
  let count = 0;
  const pages = held.map(({ length }) => new Int32Array(Math.ceil(length / 16)).map(() => count++));
  const slots = new Int32Array(held.flatMap((list, sequence) => list.map((_, i) => pages[sequence][0] * 16 + i)));
  const plane = (salt: number, width: number): KvPages => {
    const strides = { pageStride: kvHeads * 16 * width, headStride: 16 * width, slotStride: width };
    const data = new Float32Array(count * strides.pageStride);
    const result: KvPages = { dtype: "f32", data, heads: kvHeads, width, pageSize: 16, ...strides };
    kernels.writePages(rowsOf(salt, held, kvHeads * width), slots, result);
    return result;
  };
  const keys = plane(1, keyWidth);
  const values = valuesInKeys ? { ...keys, width: valueWidth } : plane(2, valueWidth);
  const fresh = held.map((list, sequence) => list.filter((position) => position >= sequences[sequence].cached));
  const share = { positions: new Int32Array(fresh.flat()), queryCounts: fresh.map(({ length }) => length) };
  const queries = rowsOf(3, fresh, kvHeads * group * keyWidth);
  return { fresh, share, layer: { queries, keys, values, valuesInKeys, scale: 0.4, window, pages } };
}

function onOneNode(shape: Case) {
  const { sequences } = shape;
  const held = sequences.map(({ cached, fresh }) => range(cached + fresh));
  const { share, layer } = nodeWith(shape, held);
  const out = newMatrix("f32", layer.queries.rows, shape.kvHeads * shape.group * shape.valueWidth);
  const segments = held.map(({ length }, i) => ({
    queryCount: share.queryCounts[i],
    keyCount: length,
    pages: layer.pages[i],
  }));
  kernels.attention({ ...layer, positions: share.positions, segments, out });
  return (sequence: number, position: number) =>
    rowOf(out, sumOf(share.queryCounts.slice(0, sequence), Number) + position - sequences[sequence].cached);
}

function onRing(pass: typeof passKv, groups: ProcessGroup[], shape: Case, kernelsOf = (_: number): Kernels => kernels) {
  const shardings = shape.sequences.map(({ cached, fresh }) => zigzagBetween([0, cached, cached + fresh], 0));
  const held = groups.map(({ rank, size }) => shardings.map((list) => positionsOf(list, size, rank)));
  const nodes = held.map((positions) => nodeWith(shape, positions));
  const shares = nodes.map(({ share }) => share);
  const keyPositions = (node: number) => held[node].map((list) => new Int32Array(list));
  return Promise.all(
    groups.map(async (group) => {
      const { layer, fresh } = nodes[group.rank];
      const ring = { group, kernels: kernelsOf(group.rank), workspace: new Workspace() };
      return { fresh, out: await pass(ring, { ...layer, shares, keyPositions }) };
    }),
  );
}

async function ringsOf(size: number) {
  const pod = createPodMemory(size);
  const communicators = await openAll(range(size).map((device) => ({ address: { instance: "ring", device }, pod })));
  let created = 0;
  return (nodes: number) => groupsOf(communicators.slice(0, nodes), { name: `ring-${created++}` });
}

describe.each([
  ["pass-KV", passKv],
  ["pass-Q", passQ],
])("ring %s", (_, pass) => {
  const plain = { kvHeads: 2, group: 4, keyWidth: 8, valueWidth: 8, valuesInKeys: false };

  it("equals attention on one node for any lengths, cached lengths and shapes", async () => {
    const ringOf = await ringsOf(4);
    const length = (min: number) => fc.oneof(upTo(4, min), upTo(70, min));
    const shapes = fc.record({
      sequences: fc.array(fc.record({ cached: length(0), fresh: length(1) }), { minLength: 1, maxLength: 3 }),
      kvHeads: upTo(2),
      group: upTo(3),
      keyWidth: fc.constantFrom(8, 12),
      valueWidth: fc.constantFrom(4, 8),
      valuesInKeys: fc.boolean(),
      window: fc.option(upTo(20), { nil: undefined }),
    });
    await fc.assert(
      fc.asyncProperty(upTo(4, 2), shapes, async (nodes, shape) => {
        const expected = onOneNode(shape);
        for (const { fresh, out } of await onRing(pass, ringOf(nodes), shape)) {
          const wanted = fresh.flatMap((list, sequence) =>
            list.flatMap((position) => [...expected(sequence, position)]),
          );
          expect(Math.max(0, ...wanted.map((value, i) => Math.abs(value - out.data[i])))).toBeLessThan(1e-5);
        }
      }),
      { seed: 1, numRuns: 60 },
    );
  });

  it.each([2, 3, 4])("sends the bytes of the paper's Table 2 on %i nodes", async (nodes) => {
    const [T, P, heads, e] = [48, 120, 8, 4];
    const D = heads * plain.keyWidth;
    const groups = (await ringsOf(nodes))(nodes);
    await onRing(pass, groups, { ...plain, sequences: [{ cached: P, fresh: T }] });
    const kvBytes = (2 * (P + T) * D * plain.kvHeads * e) / heads;
    const [queryBytes, allToAllBytes] = [T * D * e, T * (D + heads) * e];
    const whole = pass === passKv ? kvBytes : queryBytes + allToAllBytes;
    for (const group of groups) expect(sentBy(group)).toBe(((nodes - 1) * whole) / nodes);
  });

  it("has the next block on its way before it computes this one", async () => {
    const groups = (await ringsOf(2))(2);
    const sentAtFirstProduct: number[] = [];
    const watching = (rank: number): Kernels =>
      Object.assign(Object.create(kernels), {
        attention(call: Parameters<Kernels["attention"]>[0]) {
          sentAtFirstProduct[rank] ??= sentBy(groups[rank]);
          kernels.attention(call);
        },
      });
    await onRing(pass, groups, { ...plain, sequences: [{ cached: 0, fresh: 64 }] }, watching);
    expect(sentAtFirstProduct.map((bytes) => bytes > 0)).toEqual([true, true]);
  });
});
