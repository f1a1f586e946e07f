import { execFileSync } from "node:child_process";
import { createRequire } from "node:module";
import { join } from "node:path";
import { acceleratorNamed } from "../src/planner/accelerators.js";
import type { ServingPlatform, SwitchStrategy } from "../src/planner/cost/deployment.js";
import { readShape } from "../src/planner/shape/read.js";
import { policyDefaults } from "../src/policy/index.js";
import { runScenario } from "../src/policy/simulator/scenario.js";
import { type SimulationRun, simulate, summarise } from "../src/policy/simulator/simulate.js";
import { readTrace, type TraceRequest } from "../src/policy/simulator/trace.js";
import type { Layout } from "../src/protocol/unit.js";
import { at } from "../src/support/collections.js";
import { dataFolder, percent } from "./planner/data.js";
import { bestSchedule } from "./planner/hindsight.js";
import { readRollouts } from "./planner/rollouts.js";

/** The planning commands' speed, and the policy against fixed layouts, simulated for Qwen3-235B on H200. */
export async function run(args: string[]): Promise<void> {
  const folder = dataFolder(args);
  const model = join(folder, "model-configs", "Qwen3-235B-A22B.json");
  const accelerator = acceleratorNamed("H200");
  const platform: ServingPlatform = {
    shape: await readShape(model),
    accelerator,
    devicesPerNode: 8,
    engine: "builtin",
  };
  const parts = {
    "--speed": async () => timeCommands(folder, model),
    "--rollouts": () => rollouts(folder, platform),
    "--strategies": () => strategies(folder, platform),
    "--burst": () => burst(folder, platform),
  };
  const chosen = Object.entries(parts).filter(([flag]) => args.includes(flag));
  for (const [, part] of chosen.length > 0 ? chosen : Object.entries(parts)) await part();
}

function timeCommands(folder: string, model: string): void {
  const main = createRequire(import.meta.url).resolve("#dist/src/cli/main.js");
  const time = (what: string, ...args: string[]): void => {
    const start = performance.now();
    execFileSync(process.execPath, [main, ...args, "--model", model, "--accelerator", "H200", "-o", "json"]);
    console.log(`${what}: ${((performance.now() - start) / 1000).toFixed(2)} s`);
  };
  time("plan on up to 128 GPUs", "plan", "--max-devices", "128");
  const trace = join(folder, "traces", "mooncake_conversation_trace.jsonl");
  for (const nodes of ["2", "8"])
    time(`simulate Mooncake on ${nodes}×8`, "simulate", "--trace", trace, "--nodes", nodes);
}

async function rollouts(folder: string, platform: ServingPlatform): Promise<void> {
  const table: Record<string, unknown>[] = [];
  for (const { window, nodes, requests, settings } of await readRollouts(folder)) {
    const [auto = 0, ep = 0, tp = 0] = simulate({
      platform,
      requests,
      settings,
      minNodes: nodes,
      compare: ["ep", "tp"],
    }).runs.map(({ seconds }) => seconds);
    const gathered = at(simulate({ platform, requests, settings, minNodes: 1, compare: [] }).runs, 0);
    const seconds = bestSchedule({ platform, requests, settings: { ...settings, layout: "auto", smallerSizes: [] } });
    const best = Math.min(seconds, ep, tp);
    table.push({
      window,
      size: `${nodes}×8`,
      samples: requests.length,
      ...Object.fromEntries(
        Object.entries({ ep, tp, auto, hindsight: best }).map(([name, s]) => [name, Math.round(s)]),
      ),
      "over hindsight": percent(auto / best - 1),
      "over better fixed": percent(auto / Math.min(ep, tp) - 1),
      "gathered: time": percent(gathered.seconds / auto - 1),
      "GPU-hours": percent(gathered.gpuHours / ((auto * nodes * 8) / 3600) - 1),
    });
  }
  console.log("\nSeconds of a rollout with ServeGen's lengths");
  console.table(table);
}

/** The same rollouts on vLLM. The fixed layouts have all of vLLM's memory, and `auto` has what its strategy leaves. */
async function strategies(folder: string, platform: ServingPlatform): Promise<void> {
  const table: Record<string, unknown>[] = [];
  for (const { window, nodes, requests, settings } of await readRollouts(folder)) {
    const runsBy = (switchStrategy: SwitchStrategy, compare: Layout[]): SimulationRun[] => {
      const onVllm: ServingPlatform = { ...platform, engine: "vllm", switchStrategy };
      return simulate({ platform: onVllm, requests, settings, minNodes: nodes, compare }).runs;
    };
    const runs = [...runsBy("reshard", []), ...runsBy("sleep", ["ep", "tp"])];
    const [ep, tp] = [at(runs, 2).seconds, at(runs, 3).seconds];
    const cell = ({ seconds, actions }: SimulationRun): string =>
      `${Math.round(seconds)} (${(Math.min(ep, tp) / seconds).toFixed(2)}×), ${actions.length} switches`;
    const figures = { ep: Math.round(ep), tp: Math.round(tp), sleep: cell(at(runs, 1)), reshard: cell(at(runs, 0)) };
    table.push({ window, size: `${nodes}×8`, samples: requests.length, ...figures });
  }
  console.log("\nSimulated seconds of a rollout on vLLM, and the gain over the better fixed layout");
  console.table(table);
}

/**
 * Ten minutes in, for two minutes, either the trace's own requests are urgent, or as many again arrive and are. Elastic
 * runs have one or two units of one or two nodes; fixed ones keep two nodes in every unit.
 */
async function burst(folder: string, platform: ServingPlatform): Promise<void> {
  const trace = await readTrace(join(folder, "traces", "AzureLLMInferenceTrace_conv.csv"));
  const [startMs, lengthMs, sourceMs] = [600_000, 120_000, 1_800_000];
  const from = (ms: number, one: TraceRequest): boolean => one.arrivalMs >= ms && one.arrivalMs < ms + lengthMs;
  const extra = trace
    .filter((one) => from(sourceMs, one))
    .map((one) => ({ ...one, arrivalMs: one.arrivalMs - sourceMs + startMs, tier: "urgent" }));
  const bursts = {
    marked: trace.map((one) => (from(startMs, one) ? { ...one, tier: "urgent" } : one)),
    added: [...trace, ...extra].sort((a, b) => a.arrivalMs - b.arrivalMs),
  };
  const table: Record<string, string>[] = [];
  for (const [name, requests] of Object.entries(bursts)) {
    for (const timePerTokenMs of [50, 100]) {
      const tiers = [{ name: "urgent", timeToFirstTokenMs: 1000, timePerTokenMs }, { name: "batch" }];
      const result = (layout: "auto" | "tp", min: number, max: number, smallerSizes: number[]): string => {
        const settings = { ...policyDefaults, layout, units: { min, max }, nodesPerUnit: 2, smallerSizes, tiers };
        const { outcomes, gpuHours } = runScenario({
          platform,
          requests,
          settings,
          layouts: layout === "tp" ? ["tp"] : ["ep", "tp"],
        });
        return `${percent(summarise(outcomes, tiers).goalsMet)} on ${gpuHours.toFixed(1)}`;
      };
      table.push({
        burst: name,
        goal: `1 s, ${timePerTokenMs} ms`,
        "auto, elastic": result("auto", 1, 2, [1]),
        "tp, elastic": result("tp", 1, 2, [1]),
        "tp, 1 unit": result("tp", 1, 1, []),
        "tp, 2 units": result("tp", 2, 2, []),
      });
    }
  }
  console.log("\nUrgent requests that met their goal, and GPU-hours, on the Azure trace");
  console.table(table);
}
