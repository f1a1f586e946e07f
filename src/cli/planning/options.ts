import { type Command, InvalidArgumentError, Option } from "commander";
import type { SwitchStrategy } from "../../planner/cost/deployment.js";
import { type EngineName, engines } from "../../planner/cost/efficiency.js";
import { type Precision, precisions } from "../../planner/shape/shape.js";
import { externalStrategies } from "../../protocol/engine-settings.js";
import { wholeNumber } from "../options.js";

export interface PlatformOptions {
  model: string;
  accelerator: string;
  engine?: EngineName;
  switchStrategy?: SwitchStrategy;
  precision?: Precision;
  kvBytes?: string;
  memoryPerDevice?: string;
  networkBandwidth?: number;
}

/** The options that `estimate`, `plan` and `simulate` share. */
export function withPlatformOptions(command: Command): Command {
  return command
    .requiredOption("--model <config>", "a Hugging Face config.json, or its folder")
    .requiredOption(
      "--accelerator <name>",
      "A100, H100, H200, B200, B300, GB200, MI300X, TPUv4, or cpu to measure this one",
    )
    .addOption(
      new Option("--engine <name>", "whose constants to use (default: builtin, or vllm with a strategy)").choices(
        engines,
      ),
    )
    .addOption(new Option("--switch-strategy <name>", "of vllm or sglang (default: sleep)").choices(externalStrategies))
    .addOption(new Option("--precision <name>", "of the weights (default: the config's)").choices(precisions))
    .addOption(new Option("--kv-bytes <n>", "of a cached element (default: 2)").choices(["1", "2", "4"]))
    .option("--memory-per-device <size>", "such as 40Gi (default: the catalogue's)")
    .option("--network-bandwidth <bytes-per-second>", "between nodes, for each device, such as 25e9", parsePositive);
}

export function outputOption(formats: string[]): Option {
  return new Option("-o, --output <format>", "what to print").choices(formats).default(formats[0]);
}

export function parsePositive(text: string): number {
  const value = Number(text);
  if (!(value > 0 && Number.isFinite(value))) throw new InvalidArgumentError("It must be a positive number.");
  return value;
}

export const parseNodeCount = wholeNumber(1, 1024);
export const parseTokenCount = wholeNumber(1, 100_000_000);

export interface GoalOptions {
  tier?: string[];
  timeToFirstToken?: string;
  timePerToken?: string;
}

export function withGoalOptions(command: Command): Command {
  const tier = new Option(
    "--tier <name:first:each>",
    "such as interactive:500ms:25ms or batch; repeat it, most urgent first",
  )
    .argParser((text: string, earlier: string[] = []) => [...earlier, text])
    .conflicts(["timeToFirstToken", "timePerToken"]);
  return command
    .option("--time-to-first-token <duration>", "the goal when there is one tier, such as 500ms")
    .option("--time-per-token <duration>", "the goal when there is one tier, such as 25ms")
    .addOption(tier);
}
