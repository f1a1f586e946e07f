import { createRequire } from "node:module";
import { dirname } from "node:path";
import { parseArgs } from "node:util";
import Table from "cli-table3";
import { generateModel, presetRecipe } from "../src/model/synthetic/generate.js";
import { groupBy } from "../src/support/collections.js";
import { InputError } from "../src/support/errors.js";
import { type Case, cases } from "./gateway/cases.js";
import { type Comparison, compare } from "./gateway/compare.js";
import { withRig } from "./gateway/rig.js";
import { withScratchFolder } from "./support/scratch.js";

const smallModel = dirname(createRequire(import.meta.url).resolve("#root/test/fixtures/models/qwen3-moe/config.json"));
const head = ["Source", "Streams", "Direct, tokens/s", "Gateway, tokens/s", "Share"];
const delays = ["Direct, ms", "Gateway, ms", "Added, ms", "A bare relay adds, ms", "Gateway's CPU, µs/token"];

/**
 * Streams through NATS and a gateway with its Redis journal, beside the same streams served by the engine's own
 * process, and by a bare relay. They take turns on the same cores, and each figure is the median of `--repeats`
 * turns. Name cases to run only those.
 */
export async function run(args: string[]): Promise<void> {
  const options = { repeats: { type: "string", default: "5" } } as const;
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
  const chosen = (positionals.length > 0 ? positionals : Object.keys(cases)).map((name) => {
    if (Object.hasOwn(cases, name)) return cases[name as keyof typeof cases];
    throw new InputError(`there is no case "${name}"; choose from ${Object.keys(cases).join(", ")}`);
  });
  const table = new Table({ head: [...head, ...delays], style: { head: [], border: [], compact: true } });
  for (const [engine, plans] of groupBy(chosen, (plan) => plan.engine)) {
    await withScratchFolder(async (folder) => {
      if (engine === "builtin") await generateModel(folder, presetRecipe("bench"));
      await withRig(engine, engine === "builtin" ? folder : smallModel, async (rig) => {
        for (const plan of plans) table.push(rowOf(plan, await compare(rig, plan, Number(values.repeats))));
      });
    });
  }
  console.log(table.toString());
}

function rowOf(
  plan: Case,
  { direct, gateway, share, addedMs, relayAddedMs, cpuMicrosecondsPerToken }: Comparison,
): (string | number)[] {
  return [
    plan.title,
    plan.streams,
    ...[direct, gateway].map(({ tokensPerSecond }) => Math.round(tokensPerSecond)),
    `${(100 * share).toFixed(0)}%`,
    ...[direct.delayMs, gateway.delayMs, addedMs, relayAddedMs].map((ms) => ms.toFixed(2)),
    Math.round(cpuMicrosecondsPerToken),
  ];
}
