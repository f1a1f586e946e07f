import { createHash } from "node:crypto";
import { join } from "node:path";
import { policyDefaults } from "../../src/policy/index.js";
import type { SimulationRequest } from "../../src/policy/simulator/simulate.js";
import type { TraceRequest } from "../../src/policy/simulator/trace.js";
import { at, range } from "../../src/support/collections.js";
import { readJson } from "../../src/support/text.js";

export interface Rollout extends Pick<SimulationRequest, "settings"> {
  window: string;
  nodes: number;
  requests: TraceRequest[];
}

const sizes = [
  [2, 512],
  [2, 2048],
  [4, 2048],
  [8, 4096],
] as const;

/** Rollouts of four sizes, with lengths drawn from two windows of ServeGen. */
export async function readRollouts(folder: string): Promise<Rollout[]> {
  const path = join(folder, "traces", "servegen_deepseek-r1_chunk-35-dataset.json");
  const windows = (await readJson(path)) as Record<string, { input_tokens: string; output_tokens: string }>;
  return ["0", "21600"].flatMap((window) => {
    const { input_tokens = "", output_tokens = "" } = windows[window] ?? {};
    const [input, output] = [sampler(input_tokens, "input"), sampler(output_tokens, "output")];
    return sizes.map(([nodes, samples]) => ({
      window,
      nodes,
      requests: range(samples).map((index) => ({
        arrivalMs: 0,
        inputTokens: input(index),
        outputTokens: output(index),
      })),
      settings: { ...policyDefaults, units: { min: 1, max: 1 }, nodesPerUnit: nodes, tiers: [{ name: "rollout" }] },
    }));
  });
}

/** Draws from one of ServeGen's histograms, which are strings such as "{4: 0.01, 5: 0.02}". */
function sampler(histogram: string, seed: string): (index: number) => number {
  const bins = [...histogram.matchAll(/(\d+): ([^,}]+)/g)].map(
    ([, value, chance]) => [Number(value), Number(chance)] as const,
  );
  return (index) => {
    let left = createHash("sha256").update(`${seed} ${index}`).digest().readUInt32LE() / 2 ** 32;
    for (const [value, chance] of bins) {
      left -= chance;
      if (left < 0) return value;
    }
    return at(bins, bins.length - 1)[0];
  };
}
