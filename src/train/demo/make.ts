import { mkdir, mkdtemp, readdir, rename, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { openEndpoint } from "../../collective/endpoint.js";
import { parseModelConfig } from "../../model/config.js";
import { generateModel } from "../../model/generate/model.js";
import { endTokenId, firstWordId } from "../../model/generate/tokenizer-files.js";
import { loadTextModel } from "../../model/text/text-model.js";
import { at, range, sumOf } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { adamDefaults } from "../adama.js";
import { rowsOf, type Sample } from "../batch.js";
import { optimizerFolder, progressFile } from "../checkpoint/format.js";
import { draftPrefix } from "../checkpoint/write.js";
import { flatPlan } from "../plan.js";
import { Trainer } from "../trainer.js";
import { collatzProblem, largestStart } from "./collatz.js";

/** Its tokens are single bytes, so it has to put each number together from its digits. */
const config = {
  model_type: "qwen3_moe",
  vocab_size: firstWordId,
  max_position_embeddings: 2048,
  hidden_size: 64,
  num_hidden_layers: 2,
  num_attention_heads: 4,
  num_key_value_heads: 2,
  head_dim: 16,
  intermediate_size: 64,
  num_experts: 8,
  num_experts_per_tok: 2,
  moe_intermediate_size: 64,
  norm_topk_prob: true,
  rope_theta: 10_000,
};

const tokensPerUpdate = 600;
const peakLearningRate = 0.006;
const warmUpUpdates = 30;

export interface DemoRecipe {
  updates: number;
  /** `right` is the chance that a sample at temperature 1 is the exact answer, over the latest problems. */
  report(progress: { update: number; loss: number; right: number }): void;
  signal: AbortSignal;
}

/** Trains the demo model from random weights, by imitation: every sample is a right answer with an advantage of 1. */
export async function makeDemoModel(folder: string, recipe: DemoRecipe): Promise<void> {
  if ((await readdir(folder).catch(() => [])).length > 0) {
    throw new InputError(`${folder} is not empty; empty it or choose another`);
  }
  await mkdir(dirname(folder), { recursive: true });
  const scratch = await mkdtemp(join(dirname(folder), draftPrefix));
  const endpoint = await openEndpoint({ address: { instance: "demo", device: 0 } });
  try {
    const [initial, trained] = [join(scratch, "initial"), join(scratch, "trained")];
    await generateModel(initial, { config, seed: 0 });
    const plan = flatPlan(parseModelConfig(config));
    const optimizer = { ...adamDefaults, beta2: 0.98, weightDecay: 0.02 };
    const trainer = await Trainer.open({
      endpoint,
      ranks: [endpoint.address],
      epoch: 1,
      plan,
      folder: initial,
      optimizer,
    });
    await train(trainer, await rightAnswers(initial), recipe);
    await trainer.save(trained, initial);
    for (const name of [optimizerFolder, progressFile]) await rm(join(trained, name), { recursive: true });
    await rename(trained, folder);
  } finally {
    await endpoint.close();
    await rm(scratch, { recursive: true, force: true });
  }
}

async function rightAnswers(folder: string): Promise<Sample[]> {
  const { tokenizer } = await loadTextModel(folder);
  return range(largestStart - 1).map((index) => {
    const { question, answer } = collatzProblem(index + 2);
    return {
      promptTokenIds: tokenizer.encode(question),
      tokenIds: [...tokenizer.encode(answer), endTokenId],
      advantage: 1,
    };
  });
}

async function train(trainer: Trainer, answers: Sample[], { updates, report, signal }: DemoRecipe): Promise<void> {
  const chances = new Map<Sample, number>();
  let drawn = 0;
  for (let update = 1; update <= updates; update++) {
    const samples: Sample[] = [];
    // A stride that shares no factor with their number visits all answers, and keeps neighbours apart.
    while (sumOf(samples, rowsOf) < tokensPerUpdate) samples.push(at(answers, (37 * drawn++) % answers.length));
    const learningRate = peakLearningRate * Math.min(update / warmUpUpdates, 1, (2 * (updates + 1 - update)) / updates);
    const { loss, logprobs } = await trainer.update({ microBatches: [samples], learningRate });
    const rest = [...at(logprobs, 0)];
    for (const sample of samples) chances.set(sample, Math.exp(sumOf(rest.splice(0, sample.tokenIds.length), Number)));
    report({ update, loss, right: sumOf(chances.values(), Number) / chances.size });
    await setImmediate();
    signal.throwIfAborted();
  }
}
