import { describe, expect, it } from "vitest";
import { loadModelConfig } from "../../../src/model/parse-config.js";
import { tensorSpecsOf } from "../../../src/model/tensor-specs.js";
import { adamDefaults } from "../../../src/rl/train/optimizer.js";
import { groupBy, range, sumOf } from "../../../src/support/collections.js";
import { fixtureFolder } from "../../support/fixtures.js";
import { loadGradients, loadTraining, readModel, stage, startTrainers, type Tensors, worstError } from "./support.js";

const folder = fixtureFolder("qwen3-moe-uneven");
const { samples } = loadTraining(folder);
const short = samples.filter(({ tokenIds }) => tokenIds.length < 20);
const singly = short.map((sample) => [sample]);
const alone = { stages: [stage(3)] };
const learningRate = 1e-3;

describe("AdamA", () => {
  it("with one micro-batch is Adam", async () => {
    const { beta1, beta2 } = adamDefaults;
    const [epsilon, weightDecay] = [1e-4, 0.1];
    const trainers = await startTrainers(folder, alone, { epsilon, weightDecay });
    const weights = await readModel(folder);
    const zeros = (): Tensors => new Map([...weights].map(([name, values]) => [name, values.map(() => 0)]));
    const [first, second] = [zeros(), zeros()];
    let gradients = loadGradients(folder, await loadModelConfig(folder));
    for (const step of [1, 2]) {
      if (step > 1) {
        const probe = await startTrainers(await trainers.save(), alone, { beta1: 0 });
        await probe.update({ microBatches: [samples], learningRate: 0 });
        gradients = (await probe.state()).first;
      }
      for (const [name, gradient] of gradients) {
        const [w, m, v] = [weights, first, second].map((tensors) => tensors.get(name) as Float32Array);
        for (const [i, g] of gradient.entries()) {
          m[i] = beta1 * m[i] + (1 - beta1) * g;
          v[i] = beta2 * v[i] + (1 - beta2) * g * g;
          const change = m[i] / (1 - beta1 ** step) / (Math.sqrt(v[i] / (1 - beta2 ** step)) + epsilon);
          w[i] -= learningRate * (change + weightDecay * w[i]);
        }
      }
      await trainers.update({ microBatches: [samples], learningRate });
    }
    const state = await trainers.state();
    expect(worstError(state.first, first)).toBeLessThan(1e-4);
    expect(worstError(state.second, second)).toBeLessThan(1e-4);
    expect(worstError(state.master, weights)).toBeLessThan(1e-5);
  });

  it.each([
    ["2 replicas, by the paper's rule", [stage(3, 2)], false],
    ["3 replicas that shard the state", [stage(3, 3)], true],
    ["a pipeline with a tied head", [stage(1, 2), stage(2, 3)], true],
  ])("on %s equals one replica that takes all the micro-batches", async (_, stages, sharded) => {
    const [one, many] = await Promise.all(
      [alone, { stages }].map(async (plan) => {
        const trainers = await startTrainers(folder, plan, { sharded, epsilon: 1e-4 });
        for (const _ of range(2)) await trainers.update({ microBatches: singly, learningRate });
        return trainers.state();
      }),
    );
    for (const name of ["first", "second", "master"] as const)
      expect(worstError(many[name], one[name])).toBeLessThan(1e-4);
  });

  it("follows Adam's loss curve", async () => {
    const imitated = short.map((sample) => ({ ...sample, advantage: 1 }));
    const [adam, adamA] = await Promise.all(
      [[imitated], imitated.map((sample) => [sample])].map(async (microBatches) => {
        const trainers = await startTrainers(folder, alone);
        const losses: number[] = [];
        for (const _ of range(12)) losses.push((await trainers.update({ microBatches, learningRate: 2e-3 })).loss);
        return losses;
      }),
    );
    const fall = adam[0] - adam[11];
    expect(fall).toBeGreaterThan(adam[0] / 2);
    for (const [step, loss] of adam.entries()) expect(Math.abs(adamA[step] - loss)).toBeLessThan(0.05 * fall);
  });

  it("holds no more gradient than one layer's", async () => {
    const deep = fixtureFolder("qwen3-moe");
    const layers = groupBy(tensorSpecsOf(await loadModelConfig(deep)), ({ layer, name }) => layer ?? name);
    const bytes = [...layers.values()].map((tensors) => sumOf(tensors, ({ rows, columns }) => 4 * rows * columns));
    const trainers = await startTrainers(deep, alone);
    await trainers.update({ microBatches: loadTraining(deep).samples.map((sample) => [sample]), learningRate });
    const { peakGradientBytes } = trainers.ranks[0].memory;
    expect(peakGradientBytes).toBeLessThanOrEqual(Math.max(...bytes));
    expect(peakGradientBytes).toBeGreaterThan(Math.max(...bytes) / 4);
  });

  it("keeps each element's state on one replica when it is sharded", async () => {
    const [whole] = (await startTrainers(folder, alone)).ranks;
    const { ranks } = await startTrainers(folder, { stages: [stage(3, 3)] }, { sharded: true });
    expect(sumOf(ranks, ({ memory }) => memory.optimizerBytes)).toBe(whole.memory.optimizerBytes);
    for (const { memory } of ranks) expect(memory.optimizerBytes).toBeLessThan(0.4 * whole.memory.optimizerBytes);
  });
});

it("recomputation lowers the peak of activation memory", async () => {
  const [kept, recomputed] = await Promise.all(
    [false, true].map(async (recompute) => {
      const trainers = await startTrainers(folder, { stages: [stage(3, 1, 1, { recompute })] });
      await trainers.update({ microBatches: [samples], learningRate });
      return trainers.ranks[0].memory.peakActivationBytes;
    }),
  );
  expect(recomputed).toBeLessThan(0.75 * kept);
});

it.each(["mixtral", "llama-biased-uneven"])("%s resumes under another plan as if it had not stopped", async (name) => {
  const model = fixtureFolder(name);
  const update = { microBatches: [loadTraining(model).samples.slice(0, 2)], learningRate };
  const first = await startTrainers(model, { stages: [stage(2, 2)] }, { sharded: true, epsilon: 1e-4 });
  await first.update(update);
  const plan = { stages: [stage(1, 1, 2), stage(1)] };
  const second = await startTrainers(await first.save(), plan, { resume: true, epsilon: 1e-4 });
  expect((await second.update(update)).loss).toBeCloseTo((await first.update(update)).loss, 4);
  expect(worstError((await second.state()).master, (await first.state()).master)).toBeLessThan(1e-5);
});
