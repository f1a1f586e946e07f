import { type Command, Option } from "commander";
import { type PlannedLayout, plannedLayouts } from "../../planner/cost/deployment.js";
import { wholeNumber } from "../options.js";
import {
  type GoalOptions,
  outputOption,
  type PlatformOptions,
  parseNodeCount,
  parsePositive,
  parseTokenCount,
  withGoalOptions,
  withPlatformOptions,
} from "../planning/options.js";

interface Options extends PlatformOptions, GoalOptions {
  maxDevices?: number;
  nodes?: number;
  devicesPerNode?: number;
  layouts?: PlannedLayout[];
  inputTokens: number;
  outputTokens: number;
  price?: number;
  output: string;
}

export function register(program: Command): void {
  withGoalOptions(withPlatformOptions(program.command("plan").description("Rank layouts and sizes for a latency goal")))
    .option("--max-devices <n>", "in one unit (default: 128, or 4 on a CPU)", wholeNumber(1, 8192))
    .addOption(new Option("--nodes <n>", "plan this size alone").argParser(parseNodeCount).conflicts("maxDevices"))
    .option("--devices-per-node <n>", "(default: the catalogue's)", parseNodeCount)
    .addOption(new Option("--layouts <names...>", "those to consider (default: all)").choices(plannedLayouts))
    .option("--input-tokens <n>", "of each request", parseTokenCount, 1024)
    .option("--output-tokens <n>", "of each request", parseTokenCount, 1024)
    .option("--price <amount>", "of one device for an hour, to show cost in money", parsePositive)
    .addOption(outputOption(["table", "json", "html", "manifest"]))
    .action(run);
}

async function run(options: Options): Promise<void> {
  const [{ questionOf, tierGoalsOf }, { printJson, printPage }, { planRequestFor }, { rankLayouts }, { planPage }] =
    await Promise.all([
      import("../planning/plan.js"),
      import("../planning/plan.js"),
      import("../../planner/inputs.js"),
      import("../../planner/plan.js"),
      import("../../planner/report/pages.js"),
    ]);
  const request = await planRequestFor({ ...questionOf(options), tiers: tierGoalsOf(options) });
  const result = rankLayouts(request);
  const page = planPage(request, result, options.price);
  if (options.output === "table") printPage(page);
  else if (options.output === "json") printJson({ ...result, notes: request.platform.shape.notes });
  else if (options.output === "html") console.log((await import("../../planner/report/html.js")).renderPage(page));
  else process.stdout.write((await import("../../planner/manifest.js")).manifestFor(request, options.model));
}
