import type { Predictor } from "../policy/types.js";
import type { Layout } from "../protocol/unit.js";
import { type Deployment, deploy, type Platform } from "./cost/deployment.js";
import { sequenceCapacity } from "./cost/memory.js";
import { stepMs } from "./cost/step.js";
import { switchMs } from "./cost/switching.js";
import { decoding } from "./cost/work.js";

/** With sliding or recurrent layers, tokens of KV depend on the length; this one stands for all. */
const referenceTokens = 4096;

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
    switchMs(from, to, nodes) {
      const ms = switchMs(deployed(from, nodes), deployed(to, nodes));
      return { totalMs: ms, pauseMs: ms };
    },
    kvTokens: (layout, nodes) => kvTokens(deployed(layout, nodes)),
  };
}
