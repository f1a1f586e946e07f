import { execFile } from "node:child_process";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { beforeAll, expect, it } from "vitest";
import { loadModelConfig } from "../../src/model/parse-config.js";
import { range } from "../../src/support/collections.js";
import { run, start } from "../cli/support.js";
import { stage, startTrainers } from "../rl/train/support.js";
import { eventually } from "../support/eventually.js";
import { fixtureFolder, loadExpected, scratchFolder } from "../support/fixtures.js";
import { freePort } from "../support/servers.js";
import { engineVariables, installVllm } from "./install.js";

let bin: string;

// vLLM brings Transformers and the openai client.
beforeAll(async () => {
  bin = await installVllm();
});

async function python(args: string[], { input = "", env = {} }) {
  const running = promisify(execFile)(join(bin, "python"), args, {
    env: { ...process.env, ...engineVariables, OMP_NUM_THREADS: "1", ...env },
    maxBuffer: 2 ** 26,
  });
  running.child.stdin?.end(input);
  return (await running).stdout.trim().split("\n");
}

/** A checkpoint that a pipeline wrote after an update, and the trainer's logprob of every token after some prompts. */
async function trained(name: string) {
  const { layers, vocabSize } = await loadModelConfig(fixtureFolder(name));
  const { cases } = loadExpected(name);
  const trainers = await startTrainers(fixtureFolder(name), { stages: [stage(1, 1, 2), stage(layers - 1)] });
  const sequences = cases.slice(-2).map((one) => one.prompt_token_ids.slice(0, 4));
  const everyNextToken = sequences.map((promptTokenIds) =>
    range(vocabSize).map((id) => ({ promptTokenIds, tokenIds: [id], advantage: id % 2 })),
  );
  const before = await trainers.update({ microBatches: everyNextToken, learningRate: 0.01 });
  const folder = await trainers.save();
  const after = await trainers.update({ microBatches: everyNextToken, learningRate: 0 });
  const [old, logprobs] = [before, after].map((result) => result.logprobs.flatMap((part) => [...part]));
  return { name, folder, sequences, old, logprobs };
}

const gap = (a: number[], b: number[]) => Math.max(...a.map((value, index) => Math.abs(value - b[index])));

it("Transformers loads the trainer's checkpoints, and gives its logits", async () => {
  const ours = await Promise.all(["qwen3-moe", "qwen3-moe-uneven", "mixtral", "qwen3", "llama"].map(trained));
  const input = JSON.stringify(ours.map(({ folder, sequences }) => ({ folder, sequences })));
  const theirs = JSON.parse((await python(["test/engines/logprobs.py"], { input })).at(-1) ?? "");
  for (const [index, { name, old, logprobs }] of ours.entries()) {
    const error = gap(logprobs, theirs[index].logprobs.flat());
    console.log(`${name}: ${logprobs.length} logprobs differ by at most ${error.toExponential(1)}`);
    expect(theirs[index].complaints, name).toEqual([]);
    expect(gap(logprobs, old), name).toBeGreaterThan(0.1);
    expect(error, name).toBeLessThan(1e-4);
  }
});

it("the example's Python loop samples and updates the weights through the openai client", async () => {
  const [folder, port] = [scratchFolder(), await freePort()];
  cpSync("examples/rl/service.yaml", join(folder, "service.yaml"));
  const models = ["0", "1"].map((seed) => join(folder, "models", `step-${seed}`));
  for (const [seed, model] of models.entries()) {
    expect(await run(["make-model", model, "--seed", String(seed)])).toMatchObject({ code: 0 });
  }
  start(["up", "-f", join(folder, "service.yaml"), "--port", String(port)]);
  const url = `http://127.0.0.1:${port}`;
  await eventually(async () => expect((await fetch(`${url}/readyz`)).status).toBe(200));

  const lines = await python(["examples/rl/loop.py", models[1], models[0]], { env: { MOESHIFT_URL: url } });
  const rollouts = range(3).map((index) => lines.slice(4 * index, 4 * index + 4).map((line) => line.split(": ")));
  const versions = rollouts.map((rollout) => [...new Set(rollout.map(([version]) => version))]);
  expect(versions).toEqual([["weights 0"], ["weights step-1"], ["weights step-0"]]);
  const [first, second, third] = rollouts.map((rollout) => rollout.map(([, sample]) => sample.split(", logprob")[0]));
  expect(second).not.toEqual(first);
  expect(third).toEqual(first);
});
