import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, it } from "vitest";
import { kubectl, operatorWrites, signalPod, soon } from "./support/cluster.js";
import { streamTokens } from "./support/load.js";
import { ensureInstalled } from "./support/release.js";
import { resource, Team } from "./support/team.js";

const team = new Team("training");

afterAll(() => team.tearDown());

it("trains on two nodes, leaves the service on the last checkpoint, and gives the nodes back", async () => {
  await ensureInstalled();
  await team.setUp(3);
  await team.kubectl("create secret generic keys --from-literal api=user-key --from-literal control=control-key");
  const gateway = { apiKeysSecret: { name: "keys", key: "api" }, controlKeySecret: { name: "keys", key: "control" } };
  const [models, data] = [team.folderOf("models"), await team.claim("data")];
  writeFileSync(join(data, "prompts.jsonl"), '{"prompt": "The"}\n{"prompt": [7, 8, 9]}\n');
  await team.apply([
    team.pool(),
    team.service("demo", { nodesPerUnit: 1, gateway }),
    resource("TrainingJob", "spaces", {
      service: "demo",
      prompts: { claimName: "data", path: "prompts.jsonl" },
      reward: { pattern: { regex: "^ " } },
      steps: 3,
      promptsPerStep: 2,
      samplesPerPrompt: 24,
      sampling: { maxTokens: 3 },
      optimizer: { learningRate: 0.003 },
      microBatchTokens: 32,
      nodes: { min: 2 },
      checkpoints: { claimName: "models", path: "checkpoints" },
    }),
  ]);

  const status = await soon(async () => {
    const { status } = await team.get("trainingjobs", "spaces");
    expect(status?.finishedAt, status?.message).toBeDefined();
    return status;
  });
  expect(status, status.message).toMatchObject({ phase: "Succeeded", step: 3, checkpoint: "step-0000003" });
  expect(status.restarts).toBeUndefined();
  // After the first step, this holds only if the service has the trainer's weights.
  expect(status.history.at(-1).logprobGap).toBeLessThan(1e-4);
  expect(readdirSync(join(models, "checkpoints"))).toEqual(["step-0000002", "step-0000003"]);
  expect(await team.kubectl("get trainingjobs")).toMatch(/spaces +demo +Succeeded +3 +3 /);
  await soon(async () => expect(await kubectl(`get gpupool ${team.name} -o jsonpath={.status.freeNodes}`)).toBe("2"));

  // The trainer has gone, so an agent that restarts can have these weights only from the checkpoint.
  const url = await team.urlOf("demo");
  const complete = () => streamTokens(url, "demo", { prompt: "The", temperature: 0, max_tokens: 16 }, "user-key");
  const before = await complete();
  signalPod((await team.pods("agent"))[0], "SIGKILL");
  expect(await complete()).toEqual(before);

  await team.kubectl("delete trainingjob spaces");
  await soon(async () => expect(await team.pods("trainer")).toEqual([]));
  expect(operatorWrites().filter(({ code, request }) => code === 403 && request.includes(team.name))).toEqual([]);
});
