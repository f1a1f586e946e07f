import { presets } from "../../src/model/synthetic/presets.js";
import { at, sumOf } from "../../src/support/collections.js";
import { formatDuration } from "../../src/support/format.js";
import { LocalService, type Rollout } from "../support/local-service.js";
import { median } from "../support/statistics.js";
import { type Prompt, rollouts } from "../support/workloads.js";
import type { Result, Setting } from "./result.js";

type Sides<T> = Record<"ep" | "tp" | "auto", T>;

/**
 * The same rollouts under each layout, on 2 nodes of 2 devices. The three services stay up and take turns, so that a
 * change in the machine's speed hits all. Nothing is reset: `auto` starts a rollout where the last one left it.
 */
export function rollout({ modelPath, folder, repeats }: Setting, names?: string[]): Promise<Result[]> {
  // Without this, every turn but the first would find its prompts prefilled.
  const spec = { model: { path: modelPath }, builtin: { prefixCache: false } };
  const start = <T>(layout: string, use: (service: LocalService) => Promise<T>): Promise<T> =>
    LocalService.with({ folder, nodes: 2, devices: 2, spec: { ...spec, layout } }, use);
  return start("ep", (ep) =>
    start("tp", (tp) =>
      start("auto", async (auto) => {
        const results: Result[] = [];
        for (const [name, prompts] of Object.entries(rollouts(presets.bench.vocab_size))) {
          if (names && !names.includes(name)) continue;
          results.push(...judge(name, await takeTurns({ ep, tp, auto }, prompts, repeats)));
        }
        return results;
      }),
    ),
  );
}

async function takeTurns(services: Sides<LocalService>, prompts: Prompt[], turns: number): Promise<Sides<Rollout[]>> {
  const runs: Sides<Rollout[]> = { ep: [], tp: [], auto: [] };
  for (let turn = 0; turn < turns; turn++) {
    for (const layout of ["ep", "tp", "auto"] as const) runs[layout].push(await services[layout].rollout(prompts));
  }
  return runs;
}

function judge(name: string, runs: Sides<Rollout[]>): Result[] {
  const [ep, tp, auto] = [runs.ep, runs.tp, runs.auto].map((list) => median(list.map(({ ms }) => ms))) as [
    number,
    number,
    number,
  ];
  const turns = runs.auto.map(({ ms, layouts }) => `${formatDuration(ms)} in ${layouts.join("→")}`).join(", ");
  const speed: Result = {
    measure: `The ${name} rollout under auto, speed against the better layout`,
    ratio: Math.min(ep, tp) / auto,
    goal: { atLeast: name === "long-tailed" ? 1.25 : 1 },
    detail: `ep ${formatDuration(ep)}, tp ${formatDuration(tp)}, auto ${formatDuration(auto)} (${turns})`,
  };
  if (name !== "long-tailed") return [speed];
  const [inEp, inTp] = [stagesMs(runs.ep), stagesMs(runs.tp)];
  const ideal = sumOf(inEp.entries(), ([stage, ms]) => Math.min(ms, at(inTp, stage)));
  const stages = inEp.map((ms, stage) => `${formatDuration(ms)}/${formatDuration(at(inTp, stage))}`).join(", ");
  const detail = `ideal ${formatDuration(ideal)}; ep/tp for each halving of the batch: ${stages}`;
  return [
    speed,
    {
      measure: "Its time against the faster layout at every step",
      ratio: auto / ideal,
      goal: { atMost: 1.05 },
      detail,
    },
  ];
}

/** The median time that it took to halve the samples that were left, for each halving. */
function stagesMs(runs: Rollout[]): number[] {
  const samples = at(runs, 0).finishedAtMs.length;
  const stages: number[] = [];
  for (let left = samples; left > 0; left >>= 1) {
    const reached = ({ finishedAtMs }: Rollout, rest: number): number => finishedAtMs[samples - rest - 1] ?? 0;
    stages.push(median(runs.map((run) => reached(run, left >> 1) - reached(run, left))));
  }
  return stages;
}
