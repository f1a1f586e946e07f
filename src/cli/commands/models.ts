import { resolve } from "node:path";
import { type Command, InvalidArgumentError, Option } from "commander";
import { type PresetName, presets } from "../../model/synthetic/presets.js";
import { systemClock } from "../../support/clock.js";
import { InputError } from "../../support/errors.js";
import { shutdownSignal } from "../../support/process.js";
import { interruptedCode, wholeNumber } from "../options.js";

/** Adds the commands that prepare a machine: its kernels, and a model to serve. */
export function addModelCommands(program: Command): void {
  program
    .command("kernels")
    .description("compile the built-in engine's native kernels if need be, and say which will run")
    .action(async () => (await import("../kernels.js")).buildKernels());

  program
    .command("download")
    .description("download a model from the Hugging Face Hub; HF_TOKEN and HF_ENDPOINT are honoured")
    .argument("<repository>", "such as Qwen/Qwen3-30B-A3B")
    .requiredOption("--to <folder>", "where to put it; an interrupted download there is resumed")
    .option("--revision <name>", "a branch, tag or commit", "main")
    .option("--tokenizer-only", "leave out the weights", false)
    .action(download);

  program
    .command("make-model")
    .description("write a Mixture-of-Experts model with seeded random weights, as a Hugging Face folder")
    .argument("<folder>", "a folder that is new, is empty, or already holds this model")
    .addOption(
      new Option("--preset <name>", "demo is 110 MB and bench 1.1 GB").choices(Object.keys(presets)).default("demo"),
    )
    .option("--seed <number>", "the same seed gives the same bytes", parseSeed, 0)
    .action(makeModel);

  program
    .command("train-demo-model")
    .description("train the small model of the examples, which writes out Collatz sequences, from random weights")
    .argument("<folder>", "a folder that is new or empty")
    .option("--updates <number>", "fewer leave it with mistakes", wholeNumber(1, 1_000_000), 1200)
    .action(trainDemoModel);
}

interface DownloadFlags {
  to: string;
  revision: string;
  tokenizerOnly: boolean;
}

async function download(repository: string, { to, revision, tokenizerOnly }: DownloadFlags): Promise<void> {
  const endpoint = (process.env.HF_ENDPOINT || "https://huggingface.co").replace(/\/+$/, "");
  const token = process.env.HF_TOKEN?.trim();
  if (!/^https?:\/\//.test(endpoint)) throw new InputError("HF_ENDPOINT must begin with https:// or http://");
  if (/^[^/]*\/\/[^/]*@/.test(endpoint)) throw new InputError("HF_ENDPOINT may not hold a password; set HF_TOKEN");
  if (token && !/^[!-~]+$/.test(token)) throw new InputError("HF_TOKEN must be one word of plain ASCII");
  if (!/^\w[-\w.]*(\/\w[-\w.]*)?$/.test(repository)) {
    throw new InputError(`${repository} is not a repository's name; write OWNER/MODEL`);
  }
  const { downloadModel } = await import("../../model/hub/download.js");
  const log = (await import("../../support/log.js")).createLogger("download");
  await downloadModel({ endpoint, repository, revision, token, folder: to, tokenizerOnly, clock: systemClock, log });
}

async function makeModel(folder: string, { preset, seed }: { preset: PresetName; seed: number }): Promise<void> {
  const { generateModel, presetRecipe } = await import("../../model/synthetic/generate.js");
  const signal = shutdownSignal();
  try {
    const outcome = await generateModel(folder, presetRecipe(preset, seed), signal);
    const model = `the ${preset} model (seed ${seed})`;
    console.log(outcome === "written" ? `Wrote ${model} to ${folder}` : `${folder} already holds ${model}`);
  } catch (error) {
    if (!signal.aborted) throw error;
    process.exitCode = interruptedCode;
  }
}

function parseSeed(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw new InvalidArgumentError("It must be a whole number of at most 15 digits.");
  return Number(text);
}

const reportEvery = 100;

async function trainDemoModel(folder: string, { updates }: { updates: number }): Promise<void> {
  const { makeDemoModel } = await import("../../rl/train/demo-model.js");
  const signal = shutdownSignal();
  try {
    await makeDemoModel(resolve(folder), {
      updates,
      signal,
      report({ update, loss, right }) {
        if (update % reportEvery !== 0 && update !== updates) return;
        console.log(
          `update ${update} of ${updates}: loss ${loss.toFixed(4)}, ${Math.round(100 * right)}% of samples whole and right`,
        );
      },
    });
    console.log(`Wrote the model to ${folder}`);
  } catch (error) {
    if (!signal.aborted) throw error;
    process.exitCode = interruptedCode;
  }
}
