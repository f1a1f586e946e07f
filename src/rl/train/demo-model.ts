import { mkdir, mkdtemp, readdir, rename, rm, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { openCommunicator } from "../../distributed/collective/communicator.js";
import { parseModelConfig } from "../../model/parse-config.js";
import { generateModel } from "../../model/synthetic/generate.js";
import { endTokenId, firstWordId } from "../../model/synthetic/tokenizer-files.js";
import { loadTextModel } from "../../model/tokenizer/text-model.js";
import { at, sumOf } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { readJson } from "../../support/text.js";
import { metadataFile, optimizerFolder, tempFolderPrefix } from "./checkpoint.js";
import { inputLengthOf, type TrainingSample } from "./micro-batch.js";
import { adamDefaults } from "./optimizer.js";
import { flatPlan } from "./plan.js";
import { Trainer } from "./trainer.js";

/** The demo model knows the paths that start from 2 to 99. */
const problems = 98;

/** Of every 37 examples of a problem, 24 stop early: after 1, 2, … 24 steps, if the path is longer than that. */
const [cycle, lastBreak] = [37, 24];

interface Example {
  question: string;
  answer: string;
  /** The answer is complete, and does not break off with "...". */
  whole: boolean;
}

/** Halves an even number, and triples an odd one and adds 1, until it reaches 1. The paths take from 1 to 118 steps. */
export function collatzPath(start: number): number[] {
  const path = [start];
  for (let n = start; n > 1; path.push(n)) n = n % 2 === 0 ? n / 2 : 3 * n + 1;
  return path.slice(1);
}

/**
 * What the demo model imitates. Going on is the likeliest choice at every step, so the model's best guess is the whole
 * path, but its samples often give up. That habit is there for a TrainingJob to train away.
 */
function exampleOf(draw: number): Example {
  // A stride that shares no factor with its modulus visits all values, and keeps neighbours apart.
  const start = 2 + ((37 * draw) % problems);
  const breakAfter = 1 + ((11 * draw) % cycle);
  const path = collatzPath(start);
  const whole = breakAfter > lastBreak || breakAfter >= path.length;
  const answer = whole ? path.join(", ") : `${path.slice(0, breakAfter).join(", ")}...`;
  return { question: `Collatz ${start}:`, answer: ` ${answer}`, whole };
}

/** The model's tokens are single bytes, so it has to put each number together from its digits. */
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

interface DemoOptions {
  updates: number;
  /** `right` is the chance that a sample at temperature 1 is the whole answer, over the latest examples. */
  report(progress: { update: number; loss: number; right: number }): void;
  signal: AbortSignal;
}

/** Trains the demo model from random weights. This is supervised learning: every example has an advantage of 1. */
export async function makeDemoModel(folder: string, options: DemoOptions): Promise<void> {
  if ((await readdir(folder).catch(() => [])).length > 0) {
    throw new InputError(`${folder} is not empty; empty it or choose another`);
  }
  await mkdir(dirname(folder), { recursive: true });
  const scratch = await mkdtemp(join(dirname(folder), tempFolderPrefix));
  const communicator = await openCommunicator({ address: { instance: "demo", device: 0 } });
  try {
    const [initial, trained] = [join(scratch, "initial"), join(scratch, "trained")];
    await generateModel(initial, { config, seed: 0 });
    const plan = flatPlan(parseModelConfig(config));
    const optimizer = { ...adamDefaults, beta2: 0.98, weightDecay: 0.02 };
    const trainer = await Trainer.open({
      communicator,
      ranks: [communicator.address],
      epoch: 1,
      plan,
      folder: initial,
      optimizer,
    });
    await train(trainer, await encoderOf(initial), options);
    await trainer.save(trained, initial);
    for (const name of [optimizerFolder, metadataFile]) await rm(join(trained, name), { recursive: true });
    await recommendSampling(trained);
    await rename(trained, folder);
  } finally {
    await communicator.close();
    await rm(scratch, { recursive: true, force: true });
  }
}

/** At any one step the model is unlikely to give up, so nucleus sampling gets whole answers from it. */
async function recommendSampling(folder: string): Promise<void> {
  const file = join(folder, "generation_config.json");
  await writeFile(file, `${JSON.stringify({ ...((await readJson(file)) as object), top_p: 0.8 }, null, 2)}\n`);
}

type Encoder = (example: Example) => TrainingSample & Example;

async function encoderOf(folder: string): Promise<Encoder> {
  const { tokenizer } = await loadTextModel(folder);
  return (example) => ({
    ...example,
    promptTokenIds: tokenizer.encode(example.question),
    tokenIds: [...tokenizer.encode(example.answer), endTokenId],
    advantage: 1,
  });
}

async function train(trainer: Trainer, encode: Encoder, { updates, report, signal }: DemoOptions): Promise<void> {
  const chances = new Map<string, number>();
  let drawn = 0;
  for (let update = 1; update <= updates; update++) {
    const samples: (TrainingSample & Example)[] = [];
    while (sumOf(samples, inputLengthOf) < tokensPerUpdate) samples.push(encode(exampleOf(drawn++)));
    const learningRate = peakLearningRate * Math.min(update / warmUpUpdates, 1, (2 * (updates + 1 - update)) / updates);
    const { loss, logprobs } = await trainer.trainStep({ microBatches: [samples], learningRate });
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
