import { type Command, InvalidArgumentError } from "commander";
import { quantityValue, sizeSchema } from "../../api/fields.js";
import { wholeNumber } from "../options.js";
import { outputOption, parsePositive, parseTokenCount } from "../planning/options.js";
import type { PlanTrainingOptions } from "../planning/training.js";

function size(text: string): number {
  if (sizeSchema.safeParse(text).success) return quantityValue(text);
  if (Number(text) > 0 && Number.isFinite(Number(text))) return Number(text);
  throw new InvalidArgumentError("It must be a number of bytes, or a size such as 80Gi.");
}

export function register(program: Command): void {
  program
    .command("plan-training")
    .description("plan pipeline stages, data and tensor degrees and recomputation for training")
    .requiredOption("--profile <file>", "a Piper profile, or a Hugging Face config.json or its folder")
    .option("--devices <n>", "the most that the plan may use (default: the profile's)", wholeNumber(1, 16_384))
    .option("--memory <bytes>", "of each device (default: the profile's or the accelerator's)", size)
    .option("--microbatches <n>", "in a batch (default: the profile's, or 32)", wholeNumber(1, 10_000_000))
    .option("--bandwidth <bytes-per-second>", "between devices (default: as for --memory)", parsePositive)
    .option("--accelerator <name>", "for a config.json: a catalogue name, or cpu (default: cpu)")
    .option("--devices-per-node <n>", "for a config.json (default: the accelerator's)", wholeNumber(1, 64))
    .option("--sequence-tokens <n>", "for a config.json: of one sequence (default: 2048)", parseTokenCount)
    .option("--microbatch-tokens <n>", "for a config.json: of one micro-batch (default: one sequence)", parseTokenCount)
    .addOption(outputOption(["table", "json"]))
    .action(async (options: PlanTrainingOptions) => (await import("../planning/training.js")).runPlanTraining(options));
}
