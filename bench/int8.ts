import { parseArgs } from "node:util";
import type { SampledToken } from "../src/kernels/index.js";
import { loadModelConfig } from "../src/model/parse-config.js";
import { generateModel, presetRecipe } from "../src/model/synthetic/generate.js";
import { at, range, sumOf } from "../src/support/collections.js";
import { LocalRanks } from "./support/ranks.js";
import { withScratchFolder } from "./support/scratch.js";
import { median } from "./support/statistics.js";

const options = {
  model: { type: "string" },
  rounds: { type: "string", default: "15" },
} as const;

const [contextTokens, prefillTokens] = [32, 256];

/**
 * int8 beside the stored width, on one rank: step times, and how far the logits move.
 * `--model FOLDER` takes a checkpoint other than the generated `bench` one, which is larger than any cache.
 */
export async function run(args: string[]): Promise<void> {
  const { values } = parseArgs({ args, options });
  await withScratchFolder(async (folder) => {
    if (!values.model) await generateModel(folder, presetRecipe("bench"));
    const modelPath = values.model ?? folder;
    const { vocabSize } = await loadModelConfig(modelPath);
    const load = (weights: "stored" | "int8"): Promise<LocalRanks> =>
      LocalRanks.load({ modelPath, layout: "ep", devices: 1, settings: { weights } });
    const pair: Pair = [await load("stored"), await load("int8")];
    let state = 1;
    const tokens = (count: number): number[] =>
      range(count).map(() => {
        state = (state * 48_271) % (2 ** 31 - 1);
        return state % vocabSize;
      });
    try {
      const [stored, int8] = pair.map(({ memory, parallel }) => (memory.weightBytes(parallel) / 1e6).toFixed(1));
      console.log(`weights: ${stored} MB stored, ${int8} MB in int8`);
      await compareSpeed(pair, tokens, Number(values.rounds));
      await compareLogits(
        pair,
        range(4 * Number(values.rounds)).map(() => tokens(contextTokens)),
        vocabSize,
      );
    } finally {
      await Promise.all(pair.map((ranks) => ranks.close()));
    }
  });
}

type Pair = [stored: LocalRanks, int8: LocalRanks];

/** The two take turns on the same tokens, so that a change in the machine's speed hits both. */
async function compareSpeed(pair: Pair, tokens: (count: number) => number[], rounds: number): Promise<void> {
  const steps = [
    { name: "decode, batch 1", batch: 1, length: 1, rounds },
    { name: "decode, batch 16", batch: 16, length: 1, rounds },
    { name: `prefill of ${prefillTokens}`, batch: 1, length: prefillTokens, rounds: Math.ceil(rounds / 5) },
  ];
  for (const { name, batch, length, rounds: count } of steps) {
    const sides = pair.map((ranks) => ({ ranks, threads: range(batch).map(() => ranks.open()), ms: [] as number[] }));
    for (let round = 0; round < count; round++) {
      const tokenIds = range(batch).map(() => tokens(length));
      for (const { ranks, threads, ms } of sides) {
        const startedAtMs = performance.now();
        await ranks.step(threads, tokenIds);
        ms.push(performance.now() - startedAtMs);
      }
    }
    const medians = sides.map(({ ms }) => median(ms));
    const [stored, int8] = [at(medians, 0), at(medians, 1)];
    console.log(
      `${name}: ${stored.toFixed(2)} ms stored, ${int8.toFixed(2)} ms in int8, ${(stored / int8).toFixed(2)}× as fast`,
    );
  }
}

async function compareLogits(pair: Pair, prompts: number[][], vocabSize: number): Promise<void> {
  const [stored, int8] = pair;
  const positions: { error: number; spread: number; divergence: number; agree: boolean }[] = [];
  for (const prompt of prompts) {
    const next = async (ranks: LocalRanks): Promise<SampledToken> =>
      at(await ranks.step([ranks.open()], [prompt], vocabSize), 0);
    const [exact, rounded] = [await next(stored), await next(int8)];
    const moved = new Map(rounded.topLogprobs);
    const errors = exact.topLogprobs.map(([id, logprob]) => logprob - (moved.get(id) ?? Number.NaN));
    positions.push({
      error: deviation(errors),
      spread: deviation(exact.topLogprobs.map(([, logprob]) => logprob)),
      divergence: sumOf(exact.topLogprobs.entries(), ([index, [, logprob]]) => Math.exp(logprob) * at(errors, index)),
      agree: exact.tokenId === rounded.tokenId,
    });
  }
  const mean = (key: "error" | "spread" | "divergence"): string =>
    (sumOf(positions, (position) => position[key]) / positions.length).toPrecision(3);
  console.log(
    `logits after ${prompts.length} random prompts: RMS error ${mean("error")}, where they spread by ${mean("spread")}`,
  );
  const agreed = positions.filter(({ agree }) => agree).length;
  console.log(
    `KL divergence ${mean("divergence")} nats; the likeliest token is the same for ${agreed} of ${prompts.length}`,
  );
}

/** Logprobs are logits less a constant, which this leaves out. */
function deviation(values: number[]): number {
  const mean = sumOf(values, (value) => value) / values.length;
  return Math.sqrt(sumOf(values, (value) => (value - mean) ** 2) / values.length);
}
