import type { ServingPlatform } from "../../src/planner/cost/deployment.js";
import { policyDefaults } from "../../src/policy/index.js";
import { simulate } from "../../src/policy/simulator/simulate.js";
import type { Prompt } from "./workloads.js";

/** The simulator's time for a rollout on one unit. */
export function simulatedSeconds(
  platform: ServingPlatform,
  {
    nodes,
    layout,
    cooldownMs = policyDefaults.cooldownMs,
  }: { nodes: number; layout: "ep" | "tp" | "auto"; cooldownMs?: number },
  prompts: Prompt[],
): number {
  const { runs } = simulate({
    platform,
    requests: prompts.map((one) => ({ arrivalMs: 0, inputTokens: one.tokenIds.length, outputTokens: one.maxTokens })),
    settings: {
      ...policyDefaults,
      cooldownMs,
      units: { min: 1, max: 1 },
      nodesPerUnit: nodes,
      tiers: [{ name: "batch" }],
    },
    minNodes: nodes,
    compare: layout === "auto" ? [] : [layout],
  });
  return runs.find((run) => run.layout === layout)?.seconds ?? Number.NaN;
}
