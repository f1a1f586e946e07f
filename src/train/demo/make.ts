import { mkdir, mkdtemp, readdir, rename, rm, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { openEndpoint } from "../../collective/endpoint.js";
import { parseModelConfig } from "../../model/config.js";
import { generateModel } from "../../model/generate/model.js";
import { endTokenId, firstWordId } from "../../model/generate/tokenizer-files.js";
import { loadTextModel } from "../../model/text/text-model.js";
import { at, sumOf } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { readJson } from "../../support/text.js";
import { adamDefaults } from "../adama.js";
import { rowsOf, type Sample } from "../batch.js";
import { optimizerFolder, progressFile } from "../checkpoint/format.js";
import { draftPrefix } from "../checkpoint/write.js";
import { flatPlan } from "../plan.js";
import { Trainer } from "../trainer.js";
import { type Lesson, lessonOf } from "./collatz.js";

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
  /** `right` is the chance that a sample at temperature 1 is the whole answer, over the latest lessons. */
  report(progress: { update: number; loss: number; right: number }): void;
  signal: AbortSignal;
}

/** Trains the demo model from random weights, by imitation: every lesson is a sample with an advantage of 1. */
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
    await train(trainer, await encoderOf(initial), recipe);
    await trainer.save(trained, initial);
    for (const name of [optimizerFolder, progressFile]) await rm(join(trained, name), { recursive: true });
    await recommendSampling(trained);
    await rename(trained, folder);
  } finally {
    await endpoint.close();
    await rm(scratch, { recursive: true, force: true });
  }
}

/** At any one step the model is unlikely to give up, so nucleus sampling gets whole answers from it. */
async function recommendSampling(folder: string): Promise<void> {
  const file = join(folder, "generation_config.json");
  await writeFile(file, `${JSON.stringify({ ...((await readJson(file)) as object), top_p: 0.8 }, null, 2)}\n`);
}

type Encoder = (lesson: Lesson) => Sample & Lesson;

async function encoderOf(folder: string): Promise<Encoder> {
  const { tokenizer } = await loadTextModel(folder);
  return (lesson) => ({
    ...lesson,
    promptTokenIds: tokenizer.encode(lesson.question),
    tokenIds: [...tokenizer.encode(lesson.answer), endTokenId],
    advantage: 1,
  });
}

async function train(trainer: Trainer, encode: Encoder, { updates, report, signal }: DemoRecipe): Promise<void> {
  const chances = new Map<string, number>();
  let drawn = 0;
  for (let update = 1; update <= updates; update++) {
    const samples: (Sample & Lesson)[] = [];
    while (sumOf(samples, rowsOf) < tokensPerUpdate) samples.push(encode(lessonOf(drawn++)));
    const learningRate = peakLearningRate * Math.min(update / warmUpUpdates, 1, (2 * (updates + 1 - update)) / updates);
    const { loss, logprobs } = await trainer.update({ microBatches: [samples], learningRate });
    const rest = [...at(logprobs, 0)];
    for (const { question, whole, tokenIds } of samples) {
      const logprob = sumOf(rest.splice(0, tokenIds.length), Number);
      if (whole) chances.set(question, Math.exp(logprob));
    }
    report({ update, loss, right: sumOf(chances.values(), Number) / chances.size });
    await setImmediate();
    signal.throwIfAborted();
  }
}
