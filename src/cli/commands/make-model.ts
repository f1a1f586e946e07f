import { type Command, InvalidArgumentError, Option } from "commander";
import { type PresetName, presets } from "../../model/synthetic/presets.js";
import { shutdownSignal } from "../../support/process.js";

export function register(program: Command): void {
  program
    .command("make-model")
    .description("write a Mixture-of-Experts model with seeded random weights, as a Hugging Face folder")
    .argument("<folder>", "a folder that is new, is empty, or already holds this model")
    .addOption(
      new Option("--preset <name>", "demo is 110 MB and bench 1.1 GB").choices(Object.keys(presets)).default("demo"),
    )
    .option("--seed <number>", "the same seed gives the same bytes", parseSeed, 0)
    .action(makeModel);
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
    process.exitCode = 130;
  }
}

function parseSeed(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw new InvalidArgumentError("It must be a whole number of at most 15 digits.");
  return Number(text);
}
