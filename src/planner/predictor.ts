import type { Layout } from "../protocol/unit.js";
import { type Deployment, deploy, type Platform } from "./cost/deployment.js";
import { sequenceCapacity } from "./cost/memory.js";
import { stepMs } from "./cost/step.js";
import { podStartMs, preparationMs, switchMs } from "./cost/switching.js";
import { decoding, prefilling } from "./cost/work.js";
import type { Predictor } from "./types.js";

/** With sliding or recurrent layers, tokens of KV depend on the length; this one stands for all. */
export const referenceTokens = 4096;

export function kvTokens(deployment: Deployment): number {
  return Math.floor(sequenceCapacity(deployment, referenceTokens) * referenceTokens);
}

/** The cost model, as the policy asks for it. */
export function predictorFor(platform: Platform): Predictor {
  const known = new Map<string, Deployment>();
  const deployed = (layout: Layout, nodes: number): Deployment => {
    const deployment = known.get(layout + nodes) ?? deploy(platform, layout, nodes);
    known.set(layout + nodes, deployment);
    return deployment;
  };
  return {
    stepMs(layout, nodes, batch, contextTokens) {
      const deployment = deployed(layout, nodes);
      return stepMs(deployment, decoding(batch, contextTokens), deployment.copies);
    },
    prefillMs(layout, nodes, prompts, promptTokens) {
      const deployment = deployed(layout, nodes);
      return (
        Math.min(1, prompts) * stepMs(deployment, prefilling(Math.max(1, prompts), promptTokens), deployment.copies)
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
