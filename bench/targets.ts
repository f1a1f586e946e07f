import { writeFile } from "node:fs/promises";
import { cpus } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { loadKernels } from "../src/kernels/index.js";
import { generateModel, presetRecipe } from "../src/model/synthetic/generate.js";
import { InputError } from "../src/support/errors.js";
import { withScratchFolder } from "./support/scratch.js";
import { chartOf } from "./targets/chart.js";
import { decode } from "./targets/decode.js";
import { gateway } from "./targets/gateway.js";
import { allPeers } from "./targets/peers.js";
import { attainment, goalText, type Result, ratioText, type Setting } from "./targets/result.js";
import { rollout } from "./targets/rollout.js";
import { scale } from "./targets/scale.js";
import { switches } from "./targets/switch.js";

const options = {
  repeats: { type: "string", default: "3" },
  model: { type: "string" },
  peers: { type: "string", default: allPeers.join() },
  workloads: { type: "string" },
  chart: { type: "string" },
} as const;

/** Every speed and memory target of docs/reference/performance.md. Name parts to run only those. */
export async function run(args: string[]): Promise<void> {
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
  const parts: Record<string, (setting: Setting) => Promise<Result[]>> = {
    switch: switches,
    rollout: (setting) => rollout(setting, values.workloads?.split(",")),
    decode: (setting) => decode(setting, values.peers.split(",").filter(Boolean)),
    gateway,
    scale,
  };
  const chosen = (positionals.length > 0 ? positionals : Object.keys(parts)).map((name) => {
    if (parts[name]) return parts[name];
    throw new InputError(`there is no part "${name}"; choose from ${Object.keys(parts).join(", ")}`);
  });
  const repeats = Number(values.repeats);
  if (!Number.isInteger(repeats) || repeats < 1) throw new InputError("--repeats must be a whole number from 1 up");

  console.log(`${cpus().length} × ${cpus()[0]?.model}, ${loadKernels().name} kernels, medians of ${repeats}\n`);
  const results: Result[] = [];
  await withScratchFolder(async (folder) => {
    const modelPath = values.model ?? join(folder, "model");
    if (!values.model) await generateModel(modelPath, presetRecipe("bench"));
    for (const part of chosen) {
      const measured = await part({ modelPath, folder, repeats });
      for (const result of measured) console.log(describe(result));
      results.push(...measured);
      if (values.chart) await writeFile(values.chart, chartOf(results));
    }
  });
}

function describe({ measure, ratio, goal, detail }: Result): string {
  const verdict = goal
    ? `${ratioText(ratio)}, ${attainment(ratio, goal) >= 1 ? "meets" : "MISSES"} ${goalText(goal)}`
    : "not compared";
  return `${measure}: ${verdict}\n    ${detail}`;
}
