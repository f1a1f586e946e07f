import { sumOf } from "../../support/collections.js";
import type { Mixer } from "../shape/shape.js";
import type { ModelDeployment } from "./deployment.js";
import { kvHeadsHeld } from "./memory.js";
import { slicingBytes } from "./slicing.js";
import { type BatchWork, batchTokens, overlappedTime } from "./work.js";

/** Seconds of a step spent in collectives. `rankWork` is the busiest rank's part of `work`. */
export function communicationSeconds(deployment: ModelDeployment, work: BatchWork, rankWork: BatchWork): number {
  const tokens = batchTokens(rankWork);
  if (deployment.layout === "ep") return dispatchSeconds(deployment, tokens);
  const ring = deployment.layout === "cp" && deployment.tokenWays > 1 ? ringSeconds(deployment, work) : 0;
  return reductionSeconds(deployment, tokens) + ring;
}

function linkSeconds({ accelerator, efficiency }: ModelDeployment, ranks: number, bytes: number): number {
  const latency = (efficiency.collectiveUs * Math.log2(ranks)) / 1e6;
  return latency + bytes / (accelerator.linkBytesPerSecond * efficiency.linkBandwidth);
}

function networkSeconds({ accelerator, efficiency }: ModelDeployment, bytes: number): number {
  return efficiency.networkUs / 1e6 + bytes / (accelerator.networkBytesPerSecond * efficiency.linkBandwidth);
}

/** The all-reduces of tensor parallelism: within each node, and in `tep` then across nodes. */
function reductionSeconds(deployment: ModelDeployment, tokens: number): number {
  const { shape, tpSize, devicesPerNode, nodes, activationBytes, slicing } = deployment;
  if (tpSize === 1) return 0;
  const { hidden, experts, feedForwardLayers, dense } = shape;
  const mixerLayers = sumOf(shape.mixers, (mixer) => mixer.layers);
  const perExpert = experts ? experts.layers * experts.params : 0;
  const mixerBytes = sumOf(shape.mixers, (mixer) => mixer.layers * mixer.params) * deployment.attention.bytes;
  const feedForwardBytes = (dense.params + perExpert * (experts?.count ?? 0)) * deployment.feedForward.bytes;
  const blocks = shape.parallelBlocks ? shape.layers : mixerLayers + feedForwardLayers;
  const bytes = slicingBytes(slicing, devicesPerNode, {
    tokens,
    hidden,
    width: (dense.params + perExpert * (experts?.perToken ?? 0)) / (3 * hidden * Math.max(1, feedForwardLayers)),
    weightBytes: (mixerBytes + feedForwardBytes) / blocks,
    activationBytes,
  });
  const share = (tokens * hidden * activationBytes) / devicesPerNode;
  const across = tpSize > devicesPerNode ? 2 * networkSeconds(deployment, (share * (nodes - 1)) / nodes) : 0;
  // Attention that is sharded by batch moves queries to their sequence's chip, and the outputs back.
  const reshuffles = deployment.attentionBy === "batch" ? mixerLayers * linkSeconds(deployment, tpSize, 2 * share) : 0;
  return blocks * (linkSeconds(deployment, devicesPerNode, bytes) + across) + reshuffles;
}

/** Dispatch and combine. A token goes once to each rank, and once to each other node, that holds one of its experts. */
function dispatchSeconds(deployment: ModelDeployment, tokens: number): number {
  const { shape, ranks, nodes, devicesPerNode, activationBytes } = deployment;
  const { experts } = shape;
  if (!experts || ranks === 1) return 0;
  const othersReached = (places: number): number => (places - 1) * (1 - (1 - 1 / places) ** experts.perToken);
  const bytes = tokens * experts.inputWidth * activationBytes;
  const within = devicesPerNode > 1 ? linkSeconds(deployment, devicesPerNode, bytes * othersReached(ranks)) : 0;
  const across = nodes > 1 ? networkSeconds(deployment, bytes * othersReached(nodes)) : 0;
  return 2 * experts.layers * (within + across);
}

function ringSeconds(deployment: ModelDeployment, work: BatchWork): number {
  return sumOf(deployment.shape.mixers, (mixer) => {
    const prefill = ringCost(deployment, mixer, work.promptTokens, work.cachedTokens);
    const decode = work.decodes > 0 ? ringCost(deployment, mixer, work.decodes, 0).passQ : 0;
    return mixer.layers * (work.prompts * Math.min(prefill.passKv, prefill.passQ) + decode);
  });
}

/** Seconds of one layer's ring traffic that attention does not hide, for each thing that the ring can pass. */
export interface RingCost {
  passKv: number;
  passQ: number;
}

/**
 * After Yang et al., "Context Parallelism for Scalable Million-Token Inference", appendix D. Each of the N − 1 hops
 * overlaps one block of attention. Passing Q ends with an all-to-all of the partial outputs, which nothing hides.
 */
export function ringCost(deployment: ModelDeployment, mixer: Mixer, newTokens: number, cachedTokens: number): RingCost {
  const { nodes, tpSize, efficiency, accelerator, activationBytes } = deployment;
  const hop = (bytes: number): number => networkSeconds(deployment, bytes / nodes);
  const heads = mixer.heads / tpSize;
  const keys = Math.min(cachedTokens + newTokens, mixer.window);
  const blockFlops = (2 * heads * mixer.prefillWidth * newTokens * Math.max(0, keys - newTokens / 2)) / nodes ** 2;
  const block = blockFlops / (accelerator.flops.bf16 * efficiency.attentionCompute);
  const kv = hop(keys * kvHeadsHeld(deployment, mixer) * mixer.kvWidth * deployment.kvBytes);
  const queries = hop((newTokens * heads * mixer.prefillWidth * activationBytes) / 2);
  return {
    passKv: (nodes - 1) * (overlappedTime(kv, block) - block),
    passQ: (nodes - 1) * (overlappedTime(queries, block) - block + queries),
  };
}
