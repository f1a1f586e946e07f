import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { downsetsOf } from "../../../../src/rl/train/planning/piper/downsets.js";
import type { LayerOption, PiperLayer, PiperLimits } from "../../../../src/rl/train/planning/piper/problem.js";
import { parsePiperProfile } from "../../../../src/rl/train/planning/piper/profile.js";
import { planPipeline } from "../../../../src/rl/train/planning/piper/search.js";
import { range, sumOf } from "../../../../src/support/collections.js";

type Pick = { index: number; option: LayerOption };

/** The cost function, written out again with no shortcut. `later` is the sum of the later stages' data degrees. */
function evaluate(layers: PiperLayer[], picks: Pick[], d: number, later: number, limits: PiperLimits) {
  const inside = new Set(picks.map(({ index }) => index));
  const crossing = sumOf(picks, ({ index, option }) =>
    sumOf([...(layers[index]?.predecessors ?? []), ...(layers[index]?.successors ?? [])], ([other, bytes]) =>
      inside.has(other) ? 0 : 2 * (bytes + (option.syncBytes.get(other) ?? 0)),
    ),
  );
  const sync = (((4 * (d - 1)) / d) * sumOf(picks, ({ option }) => option.parameterBytes)) / limits.microBatches;
  const inFlight = Math.ceil((d + later) / d);
  return {
    seconds: sumOf(picks, ({ option }) => option.seconds) / d + (crossing / d + sync) / limits.bytesPerSecond,
    bytes: sumOf(picks, ({ option }) => option.stashBytes * inFlight + option.fixedBytes + option.shardedBytes / d),
  };
}

function bestStage(layers: PiperLayer[], indices: number[], d: number, t: number, later: number, limits: PiperLimits) {
  const selections = indices.reduce<Pick[][]>(
    (sofar, index) =>
      sofar.flatMap((picks) => (layers[index]?.options.get(t) ?? []).map((option) => [...picks, { index, option }])),
    [[]],
  );
  const costs = selections.map((picks) => evaluate(layers, picks, d, later, limits));
  return Math.min(...costs.filter(({ bytes }) => bytes <= limits.memoryBytes).map(({ seconds }) => seconds));
}

/** Tries every last stage of the layers that are `left`, every pair of degrees, and every choice of options. */
function bruteForce(
  layers: PiperLayer[],
  limits: PiperLimits,
  left = range(layers.length),
  devices = 0,
  later = 0,
): number {
  if (left.length === 0) return 0;
  const degrees = range(limits.microBatches - later + 1)
    .filter((d) => limits.microBatches % d === 0)
    .flatMap((d) => [1, 2].filter((t) => devices + d * t <= limits.devices).map((t) => ({ d, t })));
  let best = Number.POSITIVE_INFINITY;
  for (let mask = 1; mask < 2 ** left.length; mask++) {
    const stage = left.filter((_, bit) => mask & (1 << bit));
    const rest = left.filter((index) => !stage.includes(index));
    if (stage.some((index) => rest.some((other) => layers[index]?.successors.has(other)))) continue;
    for (const { d, t } of degrees) {
      const seconds = bestStage(layers, stage, d, t, later, limits);
      if (seconds >= best) continue;
      best = Math.min(best, Math.max(seconds, bruteForce(layers, limits, rest, devices + d * t, later + d)));
    }
  }
  return best;
}

const small = (max: number) => fc.integer({ min: 0, max });
const free = { name: "free", seconds: 0, parameterBytes: 0, stashBytes: 0, fixedBytes: 0, shardedBytes: 0 };
const options = fc.array(
  fc.record({
    name: fc.constant("any"),
    seconds: fc.integer({ min: 1, max: 40 }),
    parameterBytes: small(30),
    stashBytes: small(9),
    fixedBytes: small(9),
    shardedBytes: fc.constantFrom(0, 12),
    syncBytes: fc.array(fc.tuple(small(4), small(4)), { maxLength: 2 }).map((pairs) => new Map(pairs)),
  }),
  { minLength: 1, maxLength: 3 },
);
const layerOptions = fc.oneof(
  { weight: 3, arbitrary: fc.tuple(options, options) },
  { weight: 1, arbitrary: fc.tuple(options) },
  { weight: 1, arbitrary: fc.constant([1, 2].map(() => [{ ...free, syncBytes: new Map<number, number>() }])) },
);
const graphs = fc
  .tuple(
    fc.array(layerOptions, { minLength: 1, maxLength: 5, size: "max" }),
    fc.array(fc.tuple(small(4), small(4), small(6))),
  )
  .map(([nodes, edges]): PiperLayer[] => {
    const valid = edges.filter(([from, to]) => from < to && to < nodes.length);
    return nodes.map((byDegree, index) => ({
      options: new Map(byDegree.map((list, slot) => [slot + 1, list])),
      predecessors: new Map(valid.filter(([, to]) => to === index).map(([from, , bytes]) => [from, bytes])),
      successors: new Map(valid.filter(([from]) => from === index).map(([, to, bytes]) => [to, bytes])),
    }));
  });
const someLimits = fc.record({
  devices: fc.integer({ min: 1, max: 6 }),
  memoryBytes: fc.integer({ min: 10, max: 60 }),
  microBatches: fc.constantFrom(1, 3, 4, 6, 12),
  bytesPerSecond: fc.constantFrom(1, 4),
});

describe("Piper", () => {
  it("equals brute force on small random graphs, with a plan that keeps every limit", () => {
    const seen = { infeasible: 0, pipelined: 0 };
    const agrees = fc.property(graphs, someLimits, (layers, limits) => {
      const pipeline = planPipeline(layers, limits);
      expect(pipeline?.seconds ?? Number.POSITIVE_INFINITY).toBeCloseTo(bruteForce(layers, limits), 8);
      if (!pipeline) return void seen.infeasible++;
      if (pipeline.stages.length > 1) seen.pipelined++;
      const { stages } = pipeline;
      expect(stages.flatMap((stage) => stage.layers.map(({ index }) => index)).sort()).toEqual(range(layers.length));
      expect(sumOf(stages, (stage) => stage.dataDegree * stage.tensorDegree)).toBeLessThanOrEqual(limits.devices);
      for (const [index, stage] of stages.entries()) {
        const later = sumOf(stages.slice(index + 1), ({ dataDegree }) => dataDegree);
        const { seconds, bytes } = evaluate(layers, stage.layers, stage.dataDegree, later, limits);
        expect(seconds).toBeCloseTo(stage.seconds, 8);
        expect(bytes).toBeLessThanOrEqual(limits.memoryBytes);
      }
    });
    fc.assert(agrees, { seed: 11, numRuns: 400 });
    expect(Math.min(seen.infeasible, seen.pipelined)).toBeGreaterThan(20);
  });
});

const tmpc = (timePerSample: number, memoryUsageA = 0) => ({
  timePerSample,
  parameterSize: 0,
  memoryUsageA,
  memoryUsageB: 0,
});
const node = (id: number, ...list: object[]) => ({ id, TMPCs: { 1: list } });
const edge = (sourceId: number, destId: number) => ({ sourceId, destId, communicationCost: 0 });

describe("a profile", () => {
  it("recomputes the cheapest set of layers, where the greedy choice is dearer", () => {
    // Node 1 saves the most per second, but 10 bytes must go, and node 2 alone saves them for less than both.
    const nodes = [node(1, tmpc(1, 6), tmpc(2)), node(2, tmpc(1, 10), tmpc(3))];
    const { layers } = parsePiperProfile({ nodes, edges: [edge(1, 2)] }, "p.json");
    expect(planPipeline(layers, { devices: 1, memoryBytes: 6, microBatches: 1, bytesPerSecond: 1 })?.seconds).toBe(4);
  });

  it("gains no downsets from inputs that cost nothing", () => {
    const inputs = range(30).map((index) => node(100 + index, tmpc(0)));
    const edges = [edge(1, 2), ...inputs.map(({ id }) => edge(id, 2))];
    const { layers } = parsePiperProfile({ nodes: [node(1, tmpc(1)), node(2, tmpc(1)), ...inputs], edges }, "p.json");
    expect(downsetsOf(layers)).toHaveLength(3);
  });

  it("is refused when its parallel branches make too many downsets", () => {
    const { layers } = parsePiperProfile({ nodes: range(16).map((id) => node(id, tmpc(1))), edges: [] }, "p.json");
    expect(() => downsetsOf(layers)).toThrow("more than 50000 downsets");
  });

  it.each([
    ["two nodes have the id 1", [node(1, tmpc(1)), node(1, tmpc(1))], []],
    ["an edge names node 9, which is not among the nodes", [node(1, tmpc(1))], [edge(1, 9)]],
    ["the edges form a cycle, at or before node 1", [node(1, tmpc(1)), node(2, tmpc(1))], [edge(1, 2), edge(2, 1)]],
    ["node 1 has no TMPC", [node(1)], []],
    ["nodes.0.TMPCs.1.0.timePerSample: Too small", [node(1, tmpc(-1))], []],
  ])("is refused when %s", (message, nodes, edges) => {
    expect(() => parsePiperProfile({ nodes, edges }, "p.json")).toThrow(`p.json: ${message}`);
  });
});
