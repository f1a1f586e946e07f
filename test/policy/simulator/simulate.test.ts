import { describe, expect, it } from "vitest";
import { deploy } from "../../../src/planner/cost/deployment.js";
import { sequenceBytes, weightBytes } from "../../../src/planner/cost/memory.js";
import { stepMs } from "../../../src/planner/cost/step.js";
import { decodeWork, prefillWork } from "../../../src/planner/cost/work.js";
import { policyDefaults } from "../../../src/policy/index.js";
import { simulate } from "../../../src/policy/simulator/simulate.js";
import { range } from "../../../src/support/collections.js";
import { platform } from "../../planner/models.js";

const request = (outputTokens, changes = {}) => ({ arrivalMs: 0, inputTokens: 100, outputTokens, ...changes });
const longTail = range(1500).map((index) => request(index < 4 ? 6000 : 600 + (index % 100)));
const tiers = [{ name: "urgent", timeToFirstTokenMs: 1000 }, { name: "batch" }];

function runs(requests, settings = {}, changes = {}) {
  const all = {
    ...policyDefaults,
    units: { min: 1, max: 1 },
    nodesPerUnit: 2,
    tiers: [{ name: "batch" }],
    ...settings,
  };
  const result = simulate({
    platform: platform(),
    requests,
    settings: all,
    minNodes: 2,
    compare: ["ep", "tp"],
    ...changes,
  });
  return { notes: result.notes, ...Object.fromEntries(result.runs.map((run) => [run.layout, run])) };
}

describe("a simulated rollout on vLLM", () => {
  const by = (switchStrategy) => runs(longTail, {}, { platform: platform({ engine: "vllm", switchStrategy }) });

  it("gains more by reshard than by sleep, against fixed layouts that pay for neither", () => {
    const [reshard, sleep] = [by("reshard"), by("sleep")];
    expect([reshard.ep.seconds, reshard.tp.seconds]).toEqual([sleep.ep.seconds, sleep.tp.seconds]);
    expect(reshard.auto.actions).toMatchObject([{ to: "tp", nodes: 2 }]);
    expect(reshard.auto.seconds).toBeLessThan(Math.min(sleep.auto.seconds, sleep.ep.seconds));
  });

  it("cannot shrink a unit onto fewer nodes by reshard", () => {
    const { auto } = runs(
      longTail,
      {},
      { platform: platform({ engine: "vllm", switchStrategy: "reshard" }), minNodes: 1 },
    );
    expect(auto.actions.filter(({ nodes }) => nodes !== 2)).toEqual([]);
  });
});

/** Devices whose KV cache in `tp` holds this many tokens. */
function cramped(tokens) {
  const deployment = deploy(platform(), "tp", 1);
  const memoryBytes = (weightBytes(deployment) + sequenceBytes(deployment, tokens)) / 0.9;
  return platform({ accelerator: { ...deployment.accelerator, memoryBytes } });
}

describe("the simulator", () => {
  it("times a lone request as a prefill and its steps", () => {
    const deployment = deploy(platform(), "tp", 2);
    const ms = stepMs(deployment, prefillWork(1, 100)) + 199 * stepMs(deployment, decodeWork(1, 200));
    const { tp } = runs([request(200)]);
    expect((1000 * tp.seconds) / ms).toBeCloseTo(1, 2);
    expect(tp.gpuHours).toBeCloseTo((16 * tp.seconds) / 3600, 9);
  });

  it("ends a long-tailed rollout sooner under auto, with one switch", () => {
    const { auto, ep, tp } = runs(longTail);
    expect(auto.actions).toMatchObject([{ to: "tp" }]);
    expect(auto.tiers[0].requests).toBe(1500);
    expect(auto.seconds).toBeLessThan(Math.min(ep.seconds, tp.seconds));
  });

  it("saves GPU-hours by shrinking a unit for the tail", () => {
    const [whole, gathered] = [2, 1].map((minNodes) => runs(longTail, {}, { minNodes, compare: [] }).auto);
    expect(gathered.actions).toContainEqual(expect.objectContaining({ cause: "Shrink", nodes: 1 }));
    expect(gathered.gpuHours).toBeLessThan(0.9 * whole.gpuHours);
  });

  it("finishes every request when the KV cache forces preemption, and lets an urgent one in first", () => {
    const requests = [...range(60).map(() => request(900)), request(50, { arrivalMs: 5000, tier: "urgent" })];
    const { tp } = runs(requests, { tiers }, { platform: cramped(4000) });
    expect(tp.tiers).toMatchObject([{ goalsMet: 1 }, { requests: 60 }]);
    expect(tp.seconds).toBeGreaterThan(2 * runs(requests, { tiers }).tp.seconds);
  });

  it("scales to zero over a gap of a year, and holds the next request while a unit starts", () => {
    const { auto } = runs([request(10), request(10, { arrivalMs: 3e10 })], { units: { min: 0, max: 1 } });
    expect(auto.actions.filter(({ type }) => type === "scale").map(({ units }) => units)).toEqual([1, 0, 1]);
    expect(auto.tiers[0].ttftMs.p50).toBeGreaterThan(30_000);
    expect(auto.gpuHours).toBeLessThan(2);
  });

  it("serves requests with no input or no output", () => {
    expect(runs([request(0), request(1), request(5, { inputTokens: 0 })]).auto.tiers[0].requests).toBe(3);
  });

  it("leaves out a layout that cannot hold the longest request", () => {
    const { tp, notes } = runs([request(5000)], {}, { platform: cramped(4000) });
    expect([tp, notes]).toEqual([undefined, [expect.stringMatching(/tp is left out.*5100 tokens/)]]);
  });

  it("refuses a tier that it was not told of", () => {
    expect(() => runs([request(5, { tier: "gold" })])).toThrow(/"gold"/);
  });
});
