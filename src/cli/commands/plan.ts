import { type Command, Option } from "commander";
import { type PlannedLayout, plannedLayouts } from "../../planner/cost/deployment.js";
import { wholeNumber } from "../options.js";
import {
  type GoalOptions,
  nodeCount,
  outputOption,
  type PlatformOptions,
  positive,
  tokenCount,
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
    .addOption(new Option("--nodes <n>", "plan this size alone").argParser(nodeCount).conflicts("maxDevices"))
    .option("--devices-per-node <n>", "(default: the catalogue's)", nodeCount)
    .addOption(new Option("--layouts <names...>", "those to consider (default: all)").choices(plannedLayouts))
    .option("--input-tokens <n>", "of each request", tokenCount, 1024)
    .option("--output-tokens <n>", "of each request", tokenCount, 1024)
    .option("--price <amount>", "of one device for an hour, to show cost in money", positive)
    .addOption(outputOption(["table", "json", "html", "manifest"]))
    .action(run);
}

async function run(options: Options): Promise<void> {
  const [{ questionOf, tiersOf }, { printJson, printPage }, { planRequestFor }, { plan }, { planPage }] =
    await Promise.all([
      import("../planning/inputs.js"),
      import("../planning/print.js"),
      import("../../planner/questions.js"),
      import("../../planner/plan.js"),
      import("../../planner/report/plan-page.js"),
    ]);
  const request = await planRequestFor({ ...questionOf(options), tiers: tiersOf(options) });
  const result = plan(request);
  const page = planPage(request, result, options.price);
  if (options.output === "table") printPage(page);
  else if (options.output === "json") printJson({ ...result, notes: request.platform.shape.notes });
  else if (options.output === "html") console.log((await import("../../planner/report/page.js")).renderPage(page));
  else process.stdout.write((await import("../../planner/manifest.js")).manifestFor(request, options.model));
}
