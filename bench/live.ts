import { join } from "node:path";
import { parseArgs } from "node:util";
import { generateModel, presetRecipe } from "../src/model/synthetic/generate.js";
import { presets } from "../src/model/synthetic/presets.js";
import { measureCpu } from "../src/planner/measure-cpu.js";
import { readShape } from "../src/planner/shape/read.js";
import { sleep, systemClock } from "../src/support/clock.js";
import { range } from "../src/support/collections.js";
import { percent } from "./planner/data.js";
import { LocalService } from "./support/local-service.js";
import { withScratchFolder } from "./support/scratch.js";
import { simulatedSeconds } from "./support/simulated.js";
import { longTailed, type Prompt } from "./support/workloads.js";

const [nodes, devices] = [2, 2];

/** Short, so that the hysteresis and not the cool-down has to prevent flapping. */
const cooldownMs = 1000;
const swingMs = 2000;
const shortPrompt: Prompt = { tokenIds: [5, 6, 7, 8], maxTokens: 64 };

/** The simulator and the policy against a real service of the demo model. The machine should be idle. */
export async function run(args: string[]): Promise<void> {
  const { values } = parseArgs({
    args,
    options: { samples: { type: "string", default: "128" }, "hover-seconds": { type: "string", default: "30" } },
  });
  const prompts = longTailed(Number(values.samples), presets.demo.vocab_size);
  await withScratchFolder(async (folder) => {
    const model = { path: join(folder, "model") };
    await generateModel(model.path, presetRecipe("demo"));
    const platform = {
      shape: await readShape(model.path),
      accelerator: measureCpu(nodes * devices),
      devicesPerNode: devices,
      engine: "builtin",
    } as const;
    const predicted = simulatedSeconds(platform, { nodes, layout: "auto", cooldownMs }, prompts);
    // No step meets this goal, so the burst misses it in `ep` on any machine.
    const tiers = [{ name: "urgent", timePerToken: "0.1ms" }, { name: "batch" }];
    const spec = { model, layout: "auto", tiers, policy: { cooldown: `${cooldownMs}ms` } };
    await LocalService.with({ folder, nodes, devices, spec }, async (service) => {
      const seconds = (await service.rollout(prompts)).ms / 1000;
      const error = percent(predicted / seconds - 1);
      console.log(`Rollout: ${seconds.toFixed(1)} s live, ${predicted.toFixed(1)} s simulated (${error})`);
      const reason = service.switches.findLast(({ from }) => from === "ep")?.reason;
      const batch = /with (\d+) sequence/.exec(reason ?? "")?.[1];
      if (batch) await hover(service, Number(batch), 1000 * Number(values["hover-seconds"]));
      else console.log("Hovering: skipped, since the rollout showed no crossover");
      await burst(service);
    });
  });
}

/** Clients swing between a fifth below and a fifth above the batch at which the rollout was switched. */
async function hover(service: LocalService, batch: number, ms: number): Promise<void> {
  const [least, most] = [Math.floor(0.8 * batch), Math.ceil(1.2 * batch)];
  const asked: string[] = [];
  const unwatch = service.onSwitchAsked(({ to }) => asked.push(to));
  const start = performance.now();
  const client = async (index: number): Promise<void> => {
    for (let elapsed = 0; elapsed < ms; elapsed = performance.now() - start) {
      if (index < least || elapsed % (2 * swingMs) < swingMs) await service.complete(shortPrompt);
      else await sleep(systemClock, 50);
    }
  };
  await Promise.all(range(most).map(client)).finally(unwatch);
  console.log(
    `Hovering between ${least} and ${most} sequences for ${ms / 1000} s: ${asked.length} switches [${asked}]`,
  );
}

async function burst(service: LocalService): Promise<void> {
  await service.switch({ to: "ep" });
  await sleep(systemClock, 2 * cooldownMs);
  const start = performance.now();
  let decision: string | undefined;
  const unwatch = service.onSwitchAsked(({ reason }) => {
    decision ??= `decided after ${Math.round(performance.now() - start)} ms: ${reason}`;
  });
  await Promise.all(range(4).map(() => service.complete({ ...shortPrompt, maxTokens: 600 }, "urgent"))).finally(
    unwatch,
  );
  console.log(`Urgent burst: ${decision ?? "no switch was decided"}`);
}
