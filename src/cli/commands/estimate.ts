import { type Command, Option } from "commander";
import { type PlannedLayout, plannedLayouts } from "../../planner/cost/deployment.js";
import type { ClientLoad } from "../../planner/cost/serving.js";
import { type Slicing, slicings } from "../../protocol/engine-settings.js";
import {
  outputOption,
  type PlatformOptions,
  parseNodeCount,
  parseTokenCount,
  withPlatformOptions,
} from "../planning/options.js";

interface Options extends PlatformOptions, ClientLoad {
  layout: PlannedLayout;
  nodes: number;
  devicesPerNode?: number;
  slicing: Slicing;
  attentionBy: "heads" | "batch";
  output: string;
}

export function register(program: Command): void {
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
    .action(run);
}

async function run(options: Options): Promise<void> {
  const [{ questionOf }, { printJson, printPage }, { estimateFor }, { estimatePage }] = await Promise.all([
    import("../planning/plan.js"),
    import("../planning/plan.js"),
    import("../../planner/inputs.js"),
    import("../../planner/report/pages.js"),
  ]);
  const { deployment, result, notes } = await estimateFor(questionOf(options));
  if (options.output === "json") printJson({ ...result, notes });
  else printPage(estimatePage(deployment, result, notes));
}
