import { join } from "node:path";
import { parseArgs } from "node:util";
import Table from "cli-table3";
import type { LayoutSwitchStatus } from "../src/api/layout-switch.js";
import { generateModel, presetRecipe } from "../src/model/generate/model.js";
import { presets } from "../src/model/generate/presets.js";
import { bytes, duration } from "../src/support/words.js";
import { LocalService } from "./support/local-service.js";
import { withScratchFolder } from "./support/scratch.js";
import { longTailed } from "./support/workloads.js";

const style = { head: [], border: [], compact: true };

/** One long-tailed rollout under each layout, on 2 nodes of 2 devices, and the switches that `auto` made. */
export async function run(args: string[]): Promise<void> {
  const { values } = parseArgs({ args, options: { samples: { type: "string", default: "128" } } });
  const prompts = longTailed(Number(values.samples), presets.bench.vocab_size);
  const rollouts = new Table({ head: ["Layout", "Rollout", "Tokens", "Switches"], style });
  const switches = new Table({ head: ["Switch", "Strategy", "Time", "Pause", "Moved", "Sequences"], style });

  await withScratchFolder(async (folder) => {
    const model = { path: join(folder, "model") };
    await generateModel(model.path, presetRecipe("bench"));
    for (const layout of ["ep", "tp", "auto"]) {
      await LocalService.with({ folder, nodes: 2, devices: 2, spec: { model, layout } }, async (service) => {
        const { seconds = 0, tokens } = await service.rollout(prompts);
        rollouts.push([layout, duration(seconds * 1000), tokens, service.switches.length]);
        switches.push(...service.switches.map(switchRow));
      });
    }
  });
  console.log(`${rollouts.toString()}\n${switches.toString()}`);
}

function switchRow({
  plan,
  seconds = 0,
  pauseMs = 0,
  bytesMoved = 0,
  requestsMoved = 0,
}: LayoutSwitchStatus): string[] {
  const change = `${plan?.from.layout} → ${plan?.to.layout}`;
  return [
    change,
    `${plan?.strategy}`,
    duration(seconds * 1000),
    duration(pauseMs),
    bytes(bytesMoved),
    `${requestsMoved}`,
  ];
}
