import type { Mixer } from "../shape/shape.js";
import type { Deployment } from "./deployment.js";
import { kvHeadsHeld } from "./memory.js";
import { slowerOf } from "./work.js";

/** Seconds of one layer's ring traffic that attention does not hide, for each thing that the ring can pass. */
export interface RingCost {
  passKv: number;
  passQ: number;
}

/**
 * After Yang et al., "Context Parallelism for Scalable Million-Token Inference", appendix D. Each of the N − 1 hops
 * overlaps one block of attention. Passing Q ends with an all-to-all of the partial outputs, which nothing hides.
 */
export function ringCost(deployment: Deployment, mixer: Mixer, newTokens: number, cachedTokens: number): RingCost {
  const { nodes, slices, efficiency, accelerator, activationBytes } = deployment;
  const hop = (bytes: number): number =>
    efficiency.networkUs / 1e6 + bytes / nodes / (accelerator.networkBytesPerSecond * efficiency.linkBandwidth);
  const heads = mixer.heads / slices;
  const keys = Math.min(cachedTokens + newTokens, mixer.window);
  const blockFlops = (2 * heads * mixer.prefillWidth * newTokens * Math.max(0, keys - newTokens / 2)) / nodes ** 2;
  const block = blockFlops / (accelerator.flops.bf16 * efficiency.attentionCompute);
  const kv = hop(keys * kvHeadsHeld(deployment, mixer) * mixer.kvWidth * deployment.kvBytes);
  const queries = hop((newTokens * heads * mixer.prefillWidth * activationBytes) / 2);
  return {
    passKv: (nodes - 1) * (slowerOf(kv, block) - block),
    passQ: (nodes - 1) * (slowerOf(queries, block) - block + queries),
  };
}
