import type { SwitchTiming } from "../protocol/reports.js";
import type { Layout } from "../protocol/unit.js";
import { deploy, type ModelDeployment, type ServingPlatform } from "./cost/deployment.js";
import { sequenceCapacity } from "./cost/memory.js";
import { stepMs } from "./cost/step.js";
import { podStartMs, preparationMs, switchMs } from "./cost/switching.js";
import { decodeWork, prefillWork } from "./cost/work.js";

/** What the cost model expects. It stands in where nothing was measured. */
export interface Predictor {
  /** `batch` counts as in `StepTiming`: one node's sequences in `tp`, the unit's otherwise. */
  stepMs(layout: Layout, nodes: number, batch: number, contextTokens: number): number;
  /** What prefilling adds to a step when `prompts`, which may be a fraction, start with each step. */
  prefillMs(layout: Layout, nodes: number, prompts: number, promptTokens: number): number;
  switchMs(from: Layout, to: Layout, nodes: number): Pick<SwitchTiming, "totalMs" | "pauseMs">;
  /** The time from asking for a node until it can take weights. */
  nodeStartMs: number;
  /** Tokens that a whole unit's KV cache holds. */
  kvTokens(layout: Layout, nodes: number): number;
}

/**
 * With sliding or recurrent layers, a cache's capacity in tokens depends on sequence length, so this one is assumed.
 */
export const referenceTokens = 4096;

export function kvTokens(deployment: ModelDeployment): number {
  return Math.floor(sequenceCapacity(deployment, referenceTokens) * referenceTokens);
}

/** The cost model, as the policy asks for it. */
export function predictorFor(platform: ServingPlatform): Predictor {
  const known = new Map<string, ModelDeployment>();
  const deployed = (layout: Layout, nodes: number): ModelDeployment => {
    const deployment = known.get(layout + nodes) ?? deploy(platform, layout, nodes);
    known.set(layout + nodes, deployment);
    return deployment;
  };
  return {
    stepMs(layout, nodes, batch, contextTokens) {
      const deployment = deployed(layout, nodes);
      return stepMs(deployment, decodeWork(batch, contextTokens), deployment.replicas);
    },
    prefillMs(layout, nodes, prompts, promptTokens) {
      const deployment = deployed(layout, nodes);
      return (
        Math.min(1, prompts) * stepMs(deployment, prefillWork(Math.max(1, prompts), promptTokens), deployment.replicas)
      );
    },
    switchMs(from, to, nodes) {
      const [before, after] = [deployed(from, nodes), deployed(to, nodes)];
      const pauseMs = switchMs(before, after);
      return { totalMs: preparationMs(before, after) + pauseMs, pauseMs };
    },
    nodeStartMs: podStartMs(platform),
    kvTokens: (layout, nodes) => kvTokens(deployed(layout, nodes)),
  };
}
