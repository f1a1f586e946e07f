import { describe, expect, it } from "vitest";
import { parseAllDocuments } from "yaml";
import { gpuPoolDefinition } from "../../src/api/gpu-pool.js";
import { serviceSpecSchema } from "../../src/api/moe-service-spec.js";
import { deploy, plannedLayouts } from "../../src/planner/cost/deployment.js";
import { stepMs } from "../../src/planner/cost/step.js";
import { decodeWork } from "../../src/planner/cost/work.js";
import { manifestFor } from "../../src/planner/manifest.js";
import { rankLayouts, sizesUpTo } from "../../src/planner/plan.js";
import { platform } from "./models.js";

const request = {
  platform: platform(),
  sizes: sizesUpTo(24, 8),
  layouts: plannedLayouts,
  inputTokens: 1000,
  outputTokens: 1000,
  tiers: [{ name: "interactive", timeToFirstTokenMs: 500, timePerTokenMs: 12 }, { name: "batch" }],
};

describe("plan", () => {
  const result = rankLayouts(request);

  it("tries parts of a node, then whole nodes up to the limit", () => {
    expect(request.sizes.map(({ nodes, devicesPerNode }) => nodes * devicesPerNode)).toEqual([1, 2, 4, 8, 16, 24]);
  });

  it("gives a frontier on which slower is cheaper", () => {
    expect(result.frontier.length).toBeGreaterThan(5);
    for (const [index, point] of result.frontier.slice(1).entries()) {
      expect(point.tpotMs).toBeGreaterThan(result.frontier[index].tpotMs);
      expect(point.gpuHoursPerMillionTokens).toBeLessThan(result.frontier[index].gpuHoursPerMillionTokens);
    }
  });

  it("ranks only points that meet a tier's goal", () => {
    const [interactive, batch] = result.tiers;
    expect(interactive.ranking[0].layout).toMatch(/^te?p$/);
    expect(interactive.ranking.every(({ tpotMs, ttftMs }) => tpotMs <= 12 && ttftMs <= 500)).toBe(true);
    expect(batch.ranking[0].layout).toBe("ep");
  });

  it("finds the batch at which ep overtakes tp", () => {
    const { batch } = result.crossovers.find(({ nodes }) => nodes === 2);
    const lead = (sequences) =>
      stepMs(deploy(platform(), "tp", 2), decodeWork(sequences / 2, 1500)) -
      stepMs(deploy(platform(), "ep", 2), decodeWork(sequences, 1500));
    expect([lead(0.95 * batch) < 0, lead(batch) > 0]).toEqual([true, true]);
  });

  it("says why nothing fits", () => {
    expect(() => rankLayouts({ ...request, sizes: sizesUpTo(2, 8) })).toThrow(/no layout fits.*GiB/);
  });

  it("writes a manifest that the API accepts, or says that no size meets the goals", () => {
    const [pool, service] = parseAllDocuments(manifestFor(request, "/models/Big_MoE/config.json")).map((one) =>
      one.toJS(),
    );
    expect(gpuPoolDefinition.spec.parse(pool.spec).accelerator).toBe("H200");
    expect(service.metadata.name).toBe("big-moe");
    expect(serviceSpecSchema.parse(service.spec)).toMatchObject({
      layout: "auto",
      model: { path: "/models/Big_MoE" },
      tiers: [{ timePerToken: "12ms" }, { name: "batch" }],
    });
    expect(() => manifestFor({ ...request, tiers: [{ name: "a", timePerTokenMs: 0.1 }] }, "m")).toThrow(
      /no size meets/,
    );
  });
});
