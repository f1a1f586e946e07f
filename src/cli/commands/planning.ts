import { type Command, InvalidArgumentError, Option } from "commander";
import { quantityValue, sizeSchema } from "../../api/fields.js";
import { plannedLayouts } from "../../planner/cost/deployment.js";
import { engines } from "../../planner/cost/efficiency.js";
import { precisions } from "../../planner/shape/shape.js";
import { externalStrategies, slicings } from "../../protocol/engine-settings.js";
import { layouts } from "../../protocol/unit.js";
import { wholeNumber } from "../options.js";
import type { EstimateFlags, PlanFlags } from "../planning/plan.js";
import type { SimulateFlags } from "../planning/simulate.js";
import type { PlanTrainingFlags } from "../planning/training.js";

const parseNodeCount = wholeNumber(1, 1024);
const parseTokenCount = wholeNumber(1, 100_000_000);

/** Adds the commands that answer from the cost model, with no service running. */
export function addPlanningCommands(program: Command): void {
  withGoalOptions(withPlatformOptions(program.command("plan").description("Rank layouts and sizes for a latency goal")))
    .option("--max-devices <n>", "in one unit (default: 128, or 4 on a CPU)", wholeNumber(1, 8192))
    .addOption(new Option("--nodes <n>", "plan this size alone").argParser(parseNodeCount).conflicts("maxDevices"))
    .option("--devices-per-node <n>", "(default: the catalogue's)", parseNodeCount)
    .addOption(new Option("--layouts <names...>", "those to consider (default: all)").choices(plannedLayouts))
    .option("--input-tokens <n>", "of each request", parseTokenCount, 1024)
    .option("--output-tokens <n>", "of each request", parseTokenCount, 1024)
    .option("--price <amount>", "of one device for an hour, to show cost in money", parsePositive)
    .addOption(outputOption(["table", "json", "html", "manifest"]))
    .action(async (options: PlanFlags) => (await import("../planning/plan.js")).runPlan(options));

  withPlatformOptions(program.command("estimate").description("Model one layout's latency, memory and cost"))
    .addOption(
      new Option("--layout <name>", "`tep` is sliced attention with whole experts")
        .choices(plannedLayouts)
        .default("tp"),
    )
    .option("--nodes <n>", "in the unit", parseNodeCount, 1)
    .option("--devices-per-node <n>", "(default: the catalogue's)", parseNodeCount)
    .option("--concurrency <n>", "requests in flight on the unit", parseTokenCount, 1)
    .option("--input-tokens <n>", "of each request", parseTokenCount, 1024)
    .option("--output-tokens <n>", "of each request", parseTokenCount, 1024)
    .addOption(
      new Option("--slicing <name>", "how sliced feed-forward weights are cut").choices(slicings).default("1d"),
    )
    .addOption(
      new Option("--attention-by <axis>", "how a sliced KV cache is cut").choices(["heads", "batch"]).default("heads"),
    )
    .addOption(outputOption(["table", "json"]))
    .action(async (options: EstimateFlags) => (await import("../planning/plan.js")).runEstimate(options));

  const simulate = program
    .command("simulate")
    .description("Replay a trace under the policy and under each fixed layout")
    .requiredOption("--trace <file>", "Azure CSV, Mooncake JSON Lines, or a rollout's output");
  withGoalOptions(withPlatformOptions(simulate))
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
    .action(async (options: SimulateFlags) => (await import("../planning/simulate.js")).runSimulate(options));

  program
    .command("plan-training")
    .description("plan pipeline stages, data and tensor degrees and recomputation for training")
    .requiredOption("--profile <file>", "a Piper profile, or a Hugging Face config.json or its folder")
    .option("--devices <n>", "the most that the plan may use (default: the profile's)", wholeNumber(1, 16_384))
    .option("--memory <bytes>", "of each device (default: the profile's or the accelerator's)", parseSize)
    .option("--microbatches <n>", "in a batch (default: the profile's, or 32)", wholeNumber(1, 10_000_000))
    .option("--bandwidth <bytes-per-second>", "between devices (default: as for --memory)", parsePositive)
    .option("--accelerator <name>", "for a config.json: a catalogue name, or cpu (default: cpu)")
    .option("--devices-per-node <n>", "for a config.json (default: the accelerator's)", wholeNumber(1, 64))
    .option("--sequence-tokens <n>", "for a config.json: of one sequence (default: 2048)", parseTokenCount)
    .option("--microbatch-tokens <n>", "for a config.json: of one micro-batch (default: one sequence)", parseTokenCount)
    .addOption(outputOption(["table", "json"]))
    .action(async (options: PlanTrainingFlags) => (await import("../planning/training.js")).runPlanTraining(options));
}

function parseSize(text: string): number {
  if (sizeSchema.safeParse(text).success) return quantityValue(text);
  if (Number(text) > 0 && Number.isFinite(Number(text))) return Number(text);
  throw new InvalidArgumentError("It must be a number of bytes, or a size such as 80Gi.");
}

/** The options that `estimate`, `plan` and `simulate` share. */
function withPlatformOptions(command: Command): Command {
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

function outputOption(formats: string[]): Option {
  return new Option("-o, --output <format>", "what to print").choices(formats).default(formats[0]);
}

function parsePositive(text: string): number {
  const value = Number(text);
  if (!(value > 0 && Number.isFinite(value))) throw new InvalidArgumentError("It must be a positive number.");
  return value;
}

function withGoalOptions(command: Command): Command {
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
