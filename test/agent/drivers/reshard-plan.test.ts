import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { assignSamples, type PausedSample } from "../../../src/agent/drivers/reshard/assign.js";
import { BufferMap } from "../../../src/agent/drivers/reshard/buffer-map.js";
import { bytesReceived, planMove } from "../../../src/agent/drivers/reshard/plan.js";
import type {
  BufferView,
  MovePlan,
  RankDescription,
  ReshardLayout,
} from "../../../src/agent/drivers/reshard/protocol.js";
import { range, sumOf } from "../../../src/support/collections.js";

interface Unit {
  nodes: number;
  devices: number;
  experts: number;
  layers: number;
  kvHeads: number;
  /** Blocks of a device in `tp`. */
  blocks: number;
  /** GPU back ends keep a block's tokens outside its heads, and the CPU's keeps them inside. */
  tokensFirst: boolean;
}

const [hidden, sliceWidth, blockTokens, content] = [3, 2, 2, 2];
const poison = "poison";

/** What the plugin describes for a unit, with cells in place of bytes. */
function bufferMapOf(unit: Unit, layout: ReshardLayout) {
  const { nodes, devices, experts, layers, kvHeads, tokensFirst } = unit;
  const ranks = nodes * devices;
  const most = Math.ceil(experts / ranks);
  const expertCells = (of: ReshardLayout) =>
    (of === "ep" ? most * devices : Math.max(experts, most * devices)) * sliceWidth * hidden;
  const headsIn = (of: ReshardLayout) => (of === "ep" ? kvHeads : Math.ceil(kvHeads / devices));
  const kvEnd = 3 * layers * expertCells("tp") + layers * unit.blocks * headsIn("tp") * blockTokens * content;

  const inner = sliceWidth * (layout === "ep" ? devices : 1);
  const slot = expertCells(layout);
  const tensors = range(layers).flatMap((layer) => [
    { offset: 3 * layer * slot, groups: 2, inner, unit: hidden },
    { offset: (3 * layer + 2) * slot, groups: hidden, inner, unit: 1 },
  ]);
  const heads = headsIn(layout);
  const page = heads * blockTokens * content;
  const blocks = Math.floor((kvEnd - 3 * layers * slot) / layers / page);
  const kv: RankDescription["kv"] = {
    offsets: range(layers).map((layer) => 3 * layers * slot + layer * blocks * page),
    shape: [blocks, heads, blockTokens, content],
    strides: tokensFirst ? [page, content, heads * content, 1] : [page, blockTokens * content, content, 1],
    modelHeads: kvHeads,
    format: "auto",
  };
  const firstExpert = (rank: number) => rank * Math.floor(experts / ranks) + Math.min(rank, experts % ranks);
  const stageBytes = Math.max(2 * expertCells("tp"), unit.blocks * headsIn("tp") * blockTokens * content);
  const descriptions = range(ranks).map((rank): RankDescription => {
    const held: [number, number] = layout === "ep" ? [firstExpert(rank), firstExpert(rank + 1)] : [0, experts];
    return { handle: "", experts: held, tensors, kv, kvEnd, scratchStart: kvEnd, stageBytes };
  });
  return new BufferMap(layout, descriptions, devices);
}

function addressesOf({ offset, shape, strides, blocks }: BufferView, base = 0) {
  const steps = shape.map((length, axis) =>
    (axis === 0 && blocks ? blocks : range(length)).map((i) => i * strides[axis]),
  );
  return steps.reduce((all, step) => all.flatMap((address) => step.map((more) => address + more)), [base + offset]);
}

/** Each cell of a rank's experts, with the name of the number that belongs there. */
function expertCellsOf(buffers: BufferMap, rank: number) {
  const [first, end] = buffers.expertsOf(rank);
  return buffers.tensors.flatMap((tensor, index) => {
    const { offset, groups, inner, unit } = tensor;
    return range((end - first) * groups * inner * unit).map((cell): [number, string] => {
      const [row, column] = [
        Math.floor(cell / (inner * unit)),
        (cell % (inner * unit)) + buffers.innerOf(rank, tensor)[0] * unit,
      ];
      return [offset + cell, `tensor ${index} row ${first * groups + row} column ${column}`];
    });
  });
}

function kvCellsOf(buffers: BufferMap, rank: number, block: number, name: string) {
  const { offsets, shape, strides } = buffers.kv;
  const firstCell = buffers.headsOf(rank)[0] * blockTokens * content;
  return offsets.flatMap((offset, layer) =>
    addressesOf({ offset, shape, strides, blocks: [block] }).map((address, cell): [number, string] => [
      address,
      `${name} layer ${layer} cell ${firstCell + cell}`,
    ]),
  );
}

const poolOf = (buffers: BufferMap, rank: number) =>
  buffers.pools.findIndex((pool) => buffers.ranksOf(pool).includes(rank));

/** A rank's shared buffer, in which every cell has a name of its own. */
function memoryOf(buffers: BufferMap, rank: number) {
  const cells = Array<string>(Math.max(...buffers.kv.offsets) + buffers.kvLayerBytes).fill(poison);
  const kv = range(buffers.kv.shape[0]).flatMap((block) =>
    kvCellsOf(buffers, rank, block, `${poolOf(buffers, rank)}/${block}`),
  );
  for (const [at, name] of [...expertCellsOf(buffers, rank), ...kv]) cells[at] = name;
  return cells;
}

/** Runs a move in place, as the plugin does, and checks that no stage needs more than the scratch space. */
function carryOut({ copies, stages, zeros }: MovePlan, memory: string[][], stageBytes: number) {
  for (const stage of stages) {
    const list = copies[stage.copies];
    const packed = list.map(({ source }) =>
      addressesOf(source.view, stage.source).map((at) => memory[source.rank][at]),
    );
    for (const [rank, cells] of memory.entries()) {
      cells.fill(poison, stage.source, stage.source + stage.poisonBytes);
      const cellsOf = (isMine: (copy: (typeof list)[number]) => boolean) =>
        sumOf(list.entries(), ([index, copy]) => (isMine(copy) ? packed[index].length : 0));
      expect(cellsOf(({ source }) => source.rank === rank)).toBeLessThanOrEqual(stageBytes);
      expect(cellsOf(({ targets }) => targets.some((one) => one.rank === rank))).toBeLessThanOrEqual(stageBytes);
    }
    for (const [index, { targets }] of list.entries()) {
      for (const { rank, view } of targets) {
        for (const [cell, at] of addressesOf(view, stage.target).entries()) memory[rank][at] = packed[index][cell];
      }
    }
  }
  for (const { rank, view } of zeros) for (const at of addressesOf(view)) memory[rank][at] = "zero";
}

const sample = (key: string, pool: number, blocks: number[], priority = 0): PausedSample => {
  const tokens = blocks.length * blockTokens;
  return { key, priority, computedTokens: tokens, kv: { pool, blocks, tokens } };
};

const units = fc
  .record({
    nodes: fc.integer({ min: 1, max: 3 }),
    devices: fc.constantFrom(1, 2, 4),
    experts: fc.integer({ min: 0, max: 7 }),
    layers: fc.integer({ min: 1, max: 3 }),
    kvHeads: fc.constantFrom(1, 2, 4, 8),
    blocks: fc.integer({ min: 16, max: 40 }),
    tokensFirst: fc.boolean(),
  })
  .map((unit) => ({ ...unit, experts: unit.nodes * unit.devices + unit.experts }));

const requests = fc.array(fc.tuple(fc.nat(), fc.uniqueArray(fc.nat(50), { minLength: 1, maxLength: 9 })), {
  maxLength: 12,
});

const two: Unit = { nodes: 2, devices: 2, experts: 8, layers: 2, kvHeads: 2, blocks: 7, tokensFirst: true };

describe("a move between vLLM's layouts", () => {
  it.each([
    ["ep", "tp"],
    ["tp", "ep"],
  ] as const)("from %s to %s puts every expert and block in its place, for any shape", (source, target) => {
    const property = fc.property(units, requests, (unit, drawn) => {
      const [from, to] = [bufferMapOf(unit, source), bufferMapOf(unit, target)];
      const samples = drawn.map(([pool, blocks], index) =>
        sample(`s${index}`, pool % from.pools.length, [
          ...new Set(blocks.map((block) => 1 + (block % from.usableBlocks))),
        ]),
      );
      const memory = from.ranks.map((rank) => memoryOf(from, rank));
      const plan = assignSamples(samples, from, to);
      carryOut(planMove(from, to, plan, true), memory, from.stageBytes);

      const wrong = (rank: number, cells: [number, string][]) =>
        cells.filter(([at, name]) => memory[rank][at] !== name);
      for (const rank of to.ranks) expect(wrong(rank, expertCellsOf(to, rank))).toEqual([]);
      expect(plan.assignments.map(({ key }) => key).sort()).toEqual(samples.map(({ key }) => key).sort());
      for (const { key, pool, kv } of plan.assignments) {
        const old = samples.find((one) => one.key === key)?.kv;
        for (const rank of to.ranksOf(pool)) {
          const cells = kv?.blocks.flatMap((block, index) =>
            kvCellsOf(to, rank, block, `${old?.pool}/${old?.blocks[index]}`),
          );
          expect(wrong(rank, cells ?? [])).toEqual([]);
        }
      }
      for (const rank of to.ranks) {
        const filled = plan.filledBlocks[poolOf(to, rank)];
        const empty = range(to.kv.shape[0]).filter((block) => block === 0 || block > filled);
        const cells = empty.flatMap((block) => kvCellsOf(to, rank, block, ""));
        expect(cells.filter(([at]) => memory[rank][at] !== "zero")).toEqual([]);
      }
    });
    fc.assert(property, { numRuns: 60 });
  });

  it("brings a node only the experts that it lacks, as ParaSMoE's all-gather does", () => {
    const property = fc.property(units, (drawn) => {
      const unit = { ...drawn, experts: 2 * drawn.nodes * drawn.devices };
      const [ep, tp] = [bufferMapOf(unit, "ep"), bufferMapOf(unit, "tp")];
      const all = 3 * unit.layers * unit.experts * sliceWidth * unit.devices * hidden;
      const between = (from: BufferMap, to: BufferMap) =>
        bytesReceived(planMove(from, to, assignSamples([], from, to), false), 0, unit.devices).weightBytesBetweenNodes;
      expect([between(ep, tp), between(tp, ep)]).toEqual([(all * (unit.nodes - 1)) / unit.nodes, 0]);
    });
    fc.assert(property);
  });

  it("keeps KV on its node, shares what was shared, and replays the least urgent when tp is full", () => {
    const samples = [
      sample("long", 0, [1, 2, 3, 4], 1),
      sample("sibling", 0, [1, 2, 3, 5], 1),
      sample("urgent", 1, [1], 0),
      sample("spills over", 1, [2, 3, 4], 1),
      sample("other node", 2, [1, 2, 3], 1),
      sample("last", 3, [1, 2, 3, 4, 5], 2),
    ];
    const { assignments, filledBlocks } = assignSamples(samples, bufferMapOf(two, "ep"), bufferMapOf(two, "tp"));
    expect(Object.fromEntries(assignments.map(({ key, pool, kv }) => [key, kv && [pool, kv.blocks]]))).toEqual({
      long: [0, [1, 2, 3, 4]],
      sibling: [0, [1, 2, 3, 5]],
      urgent: [0, [6]],
      "spills over": [1, [1, 2, 3]],
      "other node": [1, [4, 5, 6]],
      last: undefined,
    });
    expect(filledBlocks).toEqual([6, 6]);
  });

  it("moves no block that a sliding window has left", () => {
    const { assignments, runs } = assignSamples(
      [sample("a", 0, [0, 0, 5, 3])],
      bufferMapOf(two, "ep"),
      bufferMapOf(two, "tp"),
    );
    expect(assignments[0].kv?.blocks).toEqual([0, 0, 1, 2]);
    expect(runs).toEqual([{ fromPool: 0, toPool: 0, blocks: [5, 3], firstBlock: 1 }]);
  });

  it("is refused when the layouts do not hold the same bytes", () => {
    const [ep, tp] = [bufferMapOf(two, "ep"), bufferMapOf(two, "tp")];
    expect(() => tp.checkSlices(ep)).not.toThrow();
    // Each block holds both layers.
    for (const { kv } of [ep, tp]) {
      kv.offsets[1] = kv.offsets[0] + kv.strides[0];
      kv.strides[0] *= 2;
    }
    expect(() => planMove(tp, ep, assignSamples([], tp, ep), false)).toThrow("not laid out layer by layer");
    tp.kv.shape[2] = 4;
    expect(() => tp.checkSlices(ep)).toThrow("blocks of 2 × 2 bytes in ep, and auto with 2 layers and blocks of 4 × 2");
    tp.tensors[0].inner += 1;
    expect(() => tp.checkSlices(ep)).toThrow("pads or packs its weights differently");
  });
});
