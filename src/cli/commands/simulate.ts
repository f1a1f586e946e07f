import { type Command, Option } from "commander";
import { layouts } from "../../protocol/unit.js";
import { wholeNumber } from "../options.js";
import {
  outputOption,
  parseNodeCount,
  parsePositive,
  withGoalOptions,
  withPlatformOptions,
} from "../planning/options.js";
import type { SimulateOptions } from "../planning/simulate.js";

export function register(program: Command): void {
  const command = program
    .command("simulate")
    .description("Replay a trace under the policy and under each fixed layout")
    .requiredOption("--trace <file>", "Azure CSV, Mooncake JSON Lines, or a rollout's output");
  withGoalOptions(withPlatformOptions(command))
    .option("--nodes <n>", "in a unit", parseNodeCount, 1)
    .option("--devices-per-node <n>", "(default: the catalogue's)", parseNodeCount)
    .option("--min-units <n>", "that always run", wholeNumber(0, 1000), 1)
    .option("--max-units <n>", "(default: --min-units, or 1)", wholeNumber(1, 1000))
    .option("--min-nodes <n>", "that a unit may be gathered onto (default: --nodes)", parseNodeCount)
    .option("--cooldown <duration>", "as the service's policy.cooldown")
    .option("--scale-down-delay <duration>", "as the service's policy.scaleDownDelay")
    .option("--min-gain <fraction>", "as the service's policy.minGain", parsePositive)
    .addOption(
      new Option("--layouts <names...>", "the fixed ones to compare with").choices(layouts).default(["ep", "tp"]),
    )
    .option("--speed <factor>", "play the trace this many times faster", parsePositive, 1)
    .option("--burst <start:length>", "put the requests that arrive then in the first tier, such as 10m:2m")
    .addOption(new Option("--time-unit <unit>", "of times that are plain numbers").choices(["s", "ms"]))
    .addOption(new Option("--date-order <order>", "of dates such as 01/02/2024").choices(["dmy", "mdy"]))
    .option("--report <file>", "write a self-contained HTML report with a timeline")
    .addOption(outputOption(["table", "json", "html"]))
    .action(async (options: SimulateOptions) => (await import("../planning/simulate.js")).runSimulate(options));
}
