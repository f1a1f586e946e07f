import { parseArgs } from "node:util";
import { loadModelConfig } from "../src/model/parse-config.js";
import { generateModel, presetRecipe } from "../src/model/synthetic/generate.js";
import { at, range, sumOf } from "../src/support/collections.js";
import { LocalRanks } from "./support/ranks.js";
import { withScratchFolder } from "./support/scratch.js";

const options = {
  model: { type: "string" },
  devices: { type: "string", default: "8" },
  steps: { type: "string", default: "40" },
  /** Token ids follow Zipf's law with this exponent. Text has about 1; a narrow task has more. */
  skew: { type: "string", default: "1.5" },
} as const;

const [promptTokens, measuredSteps] = [32, 4];

/**
 * The busiest rank's load under `ep` on skewed routing, without and with spare slots. It counts rows, not time.
 * `--model FOLDER` takes a checkpoint other than the generated `demo` one.
 */
export async function run(args: string[]): Promise<void> {
  const { values } = parseArgs({ args, options });
  const [devices, steps] = [Number(values.devices), Number(values.steps)];
  await withScratchFolder(async (folder) => {
    if (!values.model) await generateModel(folder, presetRecipe("demo"));
    const modelPath = values.model ?? folder;
    const draw = zipf((await loadModelConfig(modelPath)).vocabSize, Number(values.skew));
    const batches = range(steps + measuredSteps).map(() => range(devices).map(() => range(promptTokens).map(draw)));
    let baseline: number[] | undefined;
    for (const spareExperts of [0, 1, 2]) {
      const ranks = await LocalRanks.load({ modelPath, layout: "ep", devices, settings: { spareExperts } });
      try {
        await serve(ranks, spareExperts > 0 ? batches.slice(0, steps) : []);
        const { logprobs, busiest, mean } = await measure(ranks, batches.slice(steps));
        baseline ??= logprobs;
        const change = Math.max(...baseline.map((logprob, index) => Math.abs(logprob - at(logprobs, index))));
        console.log(
          `${spareExperts} spare slots: the busiest rank has ${busiest} rows, ${(busiest / mean).toFixed(2)}× the mean; ` +
            `${sumOf(ranks.stats(), ({ expertCopies }) => expertCopies)} copies; ` +
            `logprobs move by at most ${change.toExponential(1)}`,
        );
      } finally {
        await ranks.close();
      }
    }
  });
}

async function serve(ranks: LocalRanks, batches: number[][][]): Promise<number[]> {
  const logprobs: number[] = [];
  for (const prompts of batches) {
    for (const tokens of await ranks.generate(prompts, 1)) logprobs.push(at(tokens, 0).logprob);
  }
  return logprobs;
}

/** Every layer waits for its own busiest rank, so the loads are summed over the layers after taking the largest. */
async function measure(
  ranks: LocalRanks,
  batches: number[][][],
): Promise<{ logprobs: number[]; busiest: number; mean: number }> {
  const before = ranks.stats();
  const logprobs = await serve(ranks, batches);
  const rows = ranks
    .stats()
    .map(({ expertRows }, rank) => expertRows.map((count, layer) => count - at(at(before, rank).expertRows, layer)));
  return {
    logprobs,
    busiest: sumOf(at(rows, 0).keys(), (layer) => Math.max(...rows.map((counts) => at(counts, layer)))),
    mean: sumOf(rows.flat(), (count) => count) / rows.length,
  };
}

/** A seeded source of ids below `count`, where id i has the weight (i + 1)^−exponent. */
function zipf(count: number, exponent: number): () => number {
  let total = 0;
  const bounds = range(count).map((id) => {
    total += (id + 1) ** -exponent;
    return total;
  });
  let state = 1;
  return () => {
    state = (state * 48_271) % (2 ** 31 - 1);
    return bounds.findIndex((bound) => bound >= (state / 2 ** 31) * total);
  };
}
