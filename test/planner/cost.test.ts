import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { acceleratorCatalogue, acceleratorNamed } from "../../src/planner/accelerators.js";
import { assessService } from "../../src/planner/assess.js";
import { ringCost } from "../../src/planner/cost/communication.js";
import { deploy, plannedLayouts } from "../../src/planner/cost/deployment.js";
import { expertBytes } from "../../src/planner/cost/memory.js";
import { slicingBytes } from "../../src/planner/cost/slicing.js";
import { expertsTouched, stepMs } from "../../src/planner/cost/step.js";
import { switchMs } from "../../src/planner/cost/switching.js";
import { decodeWork, prefillWork } from "../../src/planner/cost/work.js";
import { estimateDeployment } from "../../src/planner/estimate.js";
import { precisions } from "../../src/planner/shape/shape.js";
import { slicings } from "../../src/protocol/engine-settings.js";
import { minBy } from "../../src/support/collections.js";
import { platform } from "./models.js";

const [ep, tp, cp] = (["ep", "tp", "cp"] as const).map((layout) => deploy(platform(), layout, 2));

describe("the cost model", () => {
  it("expects a batch to reach the experts that uniform draws would, and fewer when routing is skewed", () => {
    const { experts } = ep.shape;
    expect(expertsTouched(experts, 1, 1)).toBe(8);
    expect(expertsTouched(experts, 20, 1e9)).toBeCloseTo(128 * (1 - (120 / 128) ** 20), 3);
    expect(expertsTouched(experts, 20, 1)).toBeLessThan(80);
  });

  it("favours tp for a small batch, ep for a large one, and cp for a long prompt", () => {
    expect(stepMs(tp, decodeWork(1, 2000))).toBeLessThan(stepMs(ep, decodeWork(2, 2000)));
    expect(stepMs(tp, decodeWork(1024, 2000))).toBeGreaterThan(stepMs(ep, decodeWork(2048, 2000)));
    expect(stepMs(tp, prefillWork(1, 200_000)) / stepMs(cp, prefillWork(1, 200_000))).toBeCloseTo(2, 0.5);
  });

  it("gives finite figures that never beat the devices' peak, and slow with load", () => {
    const points = fc.record({
      accelerator: fc.constantFrom(...acceleratorCatalogue),
      precision: fc.constantFrom(...precisions),
      devicesPerNode: fc.constantFrom(1, 2, 3, 8),
      layout: fc.constantFrom(...plannedLayouts),
      nodes: fc.integer({ min: 1, max: 40 }),
      concurrency: fc.integer({ min: 1, max: 5000 }),
      inputTokens: fc.integer({ min: 1, max: 100_000 }),
      outputTokens: fc.integer({ min: 1, max: 10_000 }),
    });
    fc.assert(
      fc.property(points, (point) => {
        const deployment = deploy(platform(point), point.layout, point.nodes);
        const { ttftMs, tpotMs, mfu } = estimateDeployment(deployment, point);
        expect(Number.isFinite(ttftMs + tpotMs) && ttftMs > 0 && tpotMs > 0).toBe(true);
        expect(mfu * point.accelerator.flops.bf16).toBeLessThan(Math.max(...Object.values(point.accelerator.flops)));
        const [light, heavy] = [1, 2].map((times) => stepMs(deployment, decodeWork(times * point.concurrency, 1000)));
        expect(heavy).toBeGreaterThanOrEqual(light);
      }),
      { seed: 1, numRuns: 200 },
    );
  });

  it("makes requests wait when the KV cache is full", () => {
    const load = { inputTokens: 8000, outputTokens: 1000 };
    const [crowded, more] = [5000, 10_000].map((concurrency) => estimateDeployment(tp, { ...load, concurrency }));
    expect(crowded.running).toBeLessThan(5000);
    expect(more.tpotMs).toBe(crowded.tpotMs);
    expect(more.ttftMs).toBeGreaterThan(2 * crowded.ttftMs);
  });

  it("picks slicings as Pope et al. do: 2D once √chips > F/E, and gathered weights for many tokens", () => {
    const best = (chips, tokens) => {
      const block = { tokens, hidden: 16_384, width: 65_536, weightBytes: 4 * 16_384 * 65_536, activationBytes: 2 };
      return minBy(slicings, (slicing) => slicingBytes(slicing, chips, block));
    };
    expect([best(4, 100), best(64, 100), best(64, 10_000_000)]).toEqual(["1d", "2d", "gather-xyz"]);
  });

  it("passes Q for a short addition to a long context, and KV for a whole prompt", () => {
    const [short, whole] = [
      ringCost(cp, cp.shape.mixers[0], 100, 100_000),
      ringCost(cp, cp.shape.mixers[0], 100_000, 0),
    ];
    expect(short.passQ).toBeLessThan(short.passKv);
    expect(whole.passKv).toBeLessThan(whole.passQ);
  });

  it("bounds ep→tp by the network, leaves tp→ep inside the node, and takes seconds with a stock engine", () => {
    const allGatherMs = (1000 * expertBytes(tp)) / 2 / 50e9;
    expect(switchMs(ep, tp) / allGatherMs).toBeCloseTo(1.27, 1);
    expect(switchMs(tp, ep)).toBeLessThan(allGatherMs / 2);
    expect(switchMs({ ...ep, engine: "vllm" }, tp)).toBeGreaterThan(5000);
  });

  it("finds accelerators however they are spelled, and lists them otherwise", () => {
    expect(["h200_sxm", "NVIDIA B200", "TPU v4"].map((name) => acceleratorNamed(name).name)).toEqual([
      "H200",
      "B200",
      "TPUv4",
    ]);
    expect(() => acceleratorNamed("H900")).toThrow(/choose from A100/);
  });
});

describe("assessing a service", () => {
  const service = {
    shape: ep.shape,
    accelerator: "H100",
    devicesPerNode: 2,
    engine: "vllm",
    layout: "auto",
    tiers: [],
  };
  const assess = (changes) => assessService({ ...service, ...changes });

  it("refuses one that cannot fit, and names the size that would", () => {
    expect(assess({ nodesPerUnit: 1 }).refusal).toMatch(/weights take .* GiB.*nodesPerUnit: 3 would hold it/);
  });

  it("leaves out a layout that cannot fit, and sizes that cannot", () => {
    expect(assess({ nodesPerUnit: 4 })).toMatchObject({ layouts: ["ep"], smallerSizes: [3], warnings: [/in tp/] });
  });

  it("only warns when the engine is told to quantise, or the accelerator is unknown", () => {
    for (const changes of [{ engineArgs: ["--quantization=fp8"] }, { accelerator: "Z9" }]) {
      const { refusal, warnings } = assess({ nodesPerUnit: 1, ...changes });
      expect([refusal, warnings.length > 0]).toEqual([undefined, true]);
    }
  });

  it("warns of a goal that even a lone request misses", () => {
    const tiers = [
      { name: "eager", timePerTokenMs: 1 },
      { name: "calm", timePerTokenMs: 100 },
    ];
    expect(assess({ nodesPerUnit: 1, devicesPerNode: 8, tiers }).warnings).toEqual([
      expect.stringMatching(/eager.*1 ms/),
    ]);
  });

  it("checks a CPU pool's memory only when it is stated", () => {
    expect(assess({ nodesPerUnit: 1, accelerator: "cpu" }).refusal).toBeUndefined();
    expect(assess({ nodesPerUnit: 1, accelerator: "cpu", memoryBytesPerDevice: 2 ** 30 }).refusal).toBeDefined();
  });
});
