import { once } from "node:events";
import { readdirSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { expect, it, onTestFinished } from "vitest";
import { readCheckpointMetadata } from "../../src/rl/train/checkpoint.js";
import type { SavedJob } from "../../src/rl/train/job/checkpoint-store.js";
import type { RewardSample } from "../../src/rl/train/job/reward.js";
import { eventually } from "../support/eventually.js";
import { fixtureFolder, scratchFolder } from "../support/fixtures.js";
import { resource, start, writeManifest } from "./support.js";

const promptsPerStep = 2;

/** Rewards a leading space. It never answers one step's calls, so the job is still there to be killed on any machine. */
async function rewardEndpoint(stalledStep: number) {
  const calls: string[] = [];
  const server = createServer(async (request, response) => {
    const { samples } = (await json(request)) as { samples: RewardSample[] };
    calls.push(JSON.stringify(samples));
    if (Math.ceil(calls.length / promptsPerStep) === stalledStep) return;
    response.end(JSON.stringify({ rewards: samples.map(({ text }) => Number(text.startsWith(" "))) }));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close().closeAllConnections());
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    samplesOf: (rollout: number) => calls.slice((rollout - 1) * promptsPerStep, rollout * promptsPerStep).sort(),
  };
}

it("trains on two nodes, raises the reward, syncs the service's weights, and resumes after a kill", async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, "in.jsonl"), '{"prompt": "The"}\n{"prompt": [7, 8, 9]}\n');
  const steps = 12;
  const endpoint = await rewardEndpoint(4);
  const file = writeManifest(
    [
      resource("GPUPool", "local", { accelerator: "cpu", devicesPerNode: 1, maxNodes: 3 }),
      resource("MoEService", "demo", {
        pool: "local",
        model: { path: fixtureFolder("qwen3-moe") },
        nodesPerUnit: 1,
        layout: "tp",
      }),
      resource("TrainingJob", "job", {
        service: "demo",
        prompts: { path: "in.jsonl" },
        reward: { http: { url: endpoint.url, timeout: "10m" } },
        steps,
        promptsPerStep,
        samplesPerPrompt: 24,
        sampling: { maxTokens: 3, seed: 0 },
        optimizer: { learningRate: 0.003 },
        microBatchTokens: 32,
        nodes: { min: 2 },
        checkpoints: { path: "checkpoints", every: 2 },
      }),
    ],
    folder,
  );

  const up = start(["up", "-f", file, "--port", "0", "--exit-when-done"]);
  await up.prints(/job step 3\/12: reward/);
  await eventually(() => expect(endpoint.samplesOf(4)).toHaveLength(promptsPerStep));
  const trainers = up.pods().filter(({ role }) => role === "trainer");
  expect(trainers).toHaveLength(2);
  process.kill(trainers[0].pid, "SIGKILL");
  const { code, stdout, stderr } = await up.ended;
  expect({ code, stderr }, stdout).toEqual({ code: 0, stderr: "" });
  expect(stdout).toContain("job restarts:");
  expect(stdout.match(/job step 1\//g)).toHaveLength(1);
  // The newest checkpoint was that of step 2, so the fifth rollout is step 3 again, from the same weights.
  expect(endpoint.samplesOf(5)).toEqual(endpoint.samplesOf(3));

  expect(readdirSync(join(folder, "checkpoints"))).toEqual(["step-0000010", "step-0000012"]);
  const { history } = (await readCheckpointMetadata(join(folder, "checkpoints/step-0000012"))).job as SavedJob;
  expect(history).toHaveLength(steps);
  expect(history[steps - 1].reward).toBeGreaterThan(history[0].reward + 0.2);
  // After the first step, this holds only if the service has the trainer's weights.
  const gaps = history.flatMap(({ logprobGap }) => logprobGap ?? []);
  expect(gaps.length).toBeGreaterThan(3);
  expect(Math.max(...gaps)).toBeLessThan(1e-4);
}, 360_000);
