import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { availableKernels } from "../../../src/kernels/index.js";
import { loadModelConfig } from "../../../src/model/parse-config.js";
import type { LayerPartitions, Partition, Split, StagePlan } from "../../../src/rl/train/plan.js";
import { fixtureFolder, loadExpected } from "../../support/fixtures.js";
import { loadGradients, loadTraining, stage, startTrainers, worstError } from "./support.js";

/** MOESHIFT_REFERENCE_DIR may name another folder of models with gradients, laid out as the fixtures are. */
const root = process.env.MOESHIFT_REFERENCE_DIR ?? fixtureFolder("");
const models = readdirSync(root).filter((name) => existsSync(join(root, `${name}.gradients.safetensors`)));

const split = (by: Split["by"], ways: number): Split => ({ by, ways });
const everywhere = (linear: Partition, attention: Partition) => ({
  partitions: { qkv: linear, attention, attentionOutput: linear, gateUp: linear, down: linear },
});
const ring2 = everywhere([split("ring", 2)], [split("tokens", 2), split("outputs", 2)]);
const mixed: LayerPartitions = {
  qkv: [split("inputs", 2), split("ring", 2)],
  attention: [split("outputs", 8)],
  attentionOutput: [split("ring", 2), split("tokens", 2)],
  gateUp: [split("tokens", 2), split("inputs", 2), split("outputs", 2)],
  down: [split("outputs", 2), split("ring", 2)],
};

const plans: Record<string, (layers: number) => StagePlan[]> = {
  "one rank": (layers) => [stage(layers)],
  recomputation: (layers) => [stage(layers, 1, 1, { recompute: true })],
  "3 replicas": (layers) => [stage(layers, 3)],
  "Megatron's partition over 3 ranks": (layers) => [stage(layers, 1, 3)],
  "a 2×2 ring": (layers) => [stage(layers, 1, 4, ring2)],
  "a 4×4 ring": (layers) => [stage(layers, 1, 16, everywhere([split("ring", 4)], [split("outputs", 16)]))],
  "another partition for each operator": (layers) => [stage(layers, 1, 8, { partitions: mixed })],
  "stages of different widths": (layers) => [
    stage(1, 1, 4, { ...ring2, recompute: true }),
    stage(layers - 1, 3, 1),
    stage(0, 2, 2),
  ],
  "a ring that holds several micro-batches": (layers) => [stage(layers - 1, 1, 4, ring2), stage(1, 2, 1)],
};

/** With β₁ = 0, the first moment after one update is the gradient. */
async function expectPyTorch(name: string, plan: string, options: Parameters<typeof startTrainers>[2] = {}) {
  const folder = join(root, name);
  const config = await loadModelConfig(folder);
  const { samples, loss } = loadTraining(folder);
  const trainers = await startTrainers(folder, { stages: plans[plan](config.layers) }, { beta1: 0, ...options });
  const microBatches = [samples.slice(0, 2), ...samples.slice(2).map((sample) => [sample])];
  expect((await trainers.update({ microBatches, learningRate: 1e-3 })).loss).toBeCloseTo(loss, 4);
  expect(worstError((await trainers.state()).first, loadGradients(folder, config))).toBeLessThan(1e-4);
}

// The costly plans run on the smallest fixtures, whose sizes divide by nothing.
const thorough = (name: string) => name.endsWith("uneven") || process.env.MOESHIFT_REFERENCE_DIR !== undefined;

describe.each(models)("the gradients of %s equal PyTorch's", (name) => {
  it.each(thorough(name) ? Object.keys(plans) : ["one rank"])("with %s", (plan) => expectPyTorch(name, plan));

  it("with optimizer state sharded over the replicas of a pipeline", () =>
    expectPyTorch(name, "stages of different widths", { sharded: true }));

  it.runIf(thorough(name)).each(availableKernels().slice(1))("on the $name kernels", (kernels) =>
    expectPyTorch(name, "one rank", { kernels }),
  );
});

it.each(["qwen3-moe", "mixtral", "llama", "qwen3"])("gives the logprobs of Transformers for %s", async (name) => {
  const { layers } = await loadModelConfig(fixtureFolder(name));
  const { cases } = loadExpected(name);
  const samples = cases.map((one) => ({ promptTokenIds: one.prompt_token_ids, tokenIds: one.token_ids, advantage: 1 }));
  const trainers = await startTrainers(fixtureFolder(name), { stages: [stage(layers)] });
  const { logprobs } = await trainers.update({ microBatches: [samples], learningRate: 0 });
  const gaps = cases.flatMap((one) => one.logprobs).map((logprob, index) => Math.abs(logprob - logprobs[0][index]));
  expect(Math.max(...gaps)).toBeLessThan(1e-4);
});
