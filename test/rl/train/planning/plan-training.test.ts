import { execFile } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { describe, expect, it } from "vitest";
import { parseModelConfig } from "../../../../src/model/parse-config.js";
import { presets } from "../../../../src/model/synthetic/presets.js";
import { checkPlan, worldSizeOf } from "../../../../src/rl/train/plan.js";
import { planForTrainer } from "../../../../src/rl/train/planning/plan-training.js";
import { fixtureFolder, scratchFolder } from "../../../support/fixtures.js";

const config = parseModelConfig(presets.bench);
const job = { nodes: 2, devicesPerNode: 4, microBatches: 16, microBatchTokens: 2048, sequenceTokens: 512 };

describe("planForTrainer", () => {
  it("replicates a model that fits one device", () => {
    const plan = planForTrainer(config, { ...job, microBatches: 1024, shardOptimizer: false });
    expect(plan.stages).toMatchObject([{ dataDegree: 8, tensorDegree: 1 }]);
  });

  it("spreads one that does not, in a plan that the trainer accepts", () => {
    const plan = planForTrainer(config, { ...job, memoryBytesPerDevice: 1.7e9, shardOptimizer: false });
    expect(() => checkPlan(plan, config, 8)).not.toThrow();
    expect(worldSizeOf(plan)).toBeGreaterThan(5);
    expect(plan.stages.every(({ dataDegree }) => dataDegree === 1)).toBe(true);
  });

  it("says what to change when nothing fits", () => {
    expect(() => planForTrainer(config, { ...job, memoryBytesPerDevice: 5e8, shardOptimizer: true })).toThrow(
      "no training plan fits 8 devices of 500000000 bytes",
    );
  });
});

describe("moeshift plan-training", () => {
  const planTraining = async (...args: string[]) => {
    const { stdout } = await promisify(execFile)(process.execPath, [
      "dist/src/cli/main.js",
      "plan-training",
      ...args,
      "-o",
      "json",
    ]);
    return JSON.parse(stdout);
  };

  it("plans a profile under the limits of the flags", async () => {
    const TMPCs = { 1: [{ timePerSample: 3, parameterSize: 0, memoryUsageA: 0, memoryUsageB: 6 }] };
    const path = join(scratchFolder(), "profile.json");
    const edges = [{ sourceId: 20, destId: 10, communicationCost: 1 }];
    writeFileSync(path, JSON.stringify({ maxDevices: 99, nodes: [10, 20].map((id) => ({ id, TMPCs })), edges }));
    const flags = ["--profile", path, "--devices", "2", "--microbatches", "4", "--bandwidth", "2", "--memory"];
    expect(await planTraining(...flags, "10")).toMatchObject({
      feasible: true,
      timePerSample: 4,
      stages: [{ nodes: [20], d: 1, t: 1 }, { nodes: [10] }],
    });
    expect(await planTraining(...flags, "5")).toMatchObject({ feasible: false, timePerSample: null, stages: [] });
    await expect(planTraining("--profile", path)).rejects.toThrow("has no maxMemoryPerDevice; give --memory");
  });

  it("plans a model folder", async () => {
    const { stages } = await planTraining("--profile", fixtureFolder("qwen3-moe"), "--devices", "4");
    const layers = stages.flatMap(({ nodes }: { nodes: unknown[] }) => nodes);
    expect([layers[0], layers[1], layers.at(-1)]).toEqual(["embedding", 0, "head"]);
  });
});
