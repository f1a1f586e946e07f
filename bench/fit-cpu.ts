import { presets } from "../src/model/synthetic/presets.js";
import type { Accelerator } from "../src/planner/accelerators.js";
import { efficiencyOf } from "../src/planner/cost/efficiency.js";
import { measureCpu } from "../src/planner/measure-cpu.js";
import { shapeOf } from "../src/planner/shape/read.js";
import { InputError } from "../src/support/errors.js";
import { simulatedSeconds } from "./support/simulated.js";
import { longTailed } from "./support/workloads.js";

/** The CPU's two latencies, from the seconds that the rollout benchmark took: `fit-cpu EP_SECONDS TP_SECONDS`. */
export async function run(args: string[]): Promise<void> {
  const [ep = 0, tp = 0] = args.map(Number);
  if (!(ep > 0 && tp > 0)) throw new InputError("give the seconds that `npm run bench` printed for ep and for tp");
  console.log(fitLatencies(measureCpu(4), { ep, tp }));
}

/** `tp` crosses no node, so it settles the latency within one. `ep` then settles the latency between them. */
export function fitLatencies(accelerator: Accelerator, measured: { ep: number; tp: number }): Record<string, number> {
  const shape = shapeOf({ ...presets.bench, torch_dtype: "bfloat16" }, "the bench preset");
  const prompts = longTailed(128, presets.bench.vocab_size);
  const efficiency = { ...efficiencyOf("cpu", "builtin") };
  const solve = (layout: "ep" | "tp", constant: "collectiveUs" | "networkUs"): number => {
    const secondsAt = (microseconds: number): number => {
      efficiency[constant] = microseconds;
      const platform = { shape, accelerator, devicesPerNode: 2, engine: "builtin", efficiency } as const;
      return simulatedSeconds(platform, { nodes: 2, layout }, prompts);
    };
    // A rollout's time is linear in each latency.
    const [none, some] = [secondsAt(0), secondsAt(1000)];
    efficiency[constant] = Math.max(0, Math.round((1000 * (measured[layout] - none)) / (some - none)));
    return efficiency[constant];
  };
  return { collectiveUs: solve("tp", "collectiveUs"), networkUs: solve("ep", "networkUs") };
}
