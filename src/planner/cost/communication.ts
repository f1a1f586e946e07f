import { sumOf } from "../../support/collections.js";
import type { Deployment } from "./deployment.js";
import { ringCost } from "./ring.js";
import { slicingBytes } from "./slicing.js";
import { tokensOf, type Work } from "./work.js";

/** Seconds of a step spent in collectives. `lane` is the busiest lane's part of `work`. */
export function communicationSeconds(deployment: Deployment, work: Work, lane: Work): number {
  const tokens = tokensOf(lane);
  if (deployment.layout === "ep") return dispatchSeconds(deployment, tokens);
  const ring = deployment.layout === "cp" && deployment.lanes > 1 ? ringSeconds(deployment, work) : 0;
  return reductionSeconds(deployment, tokens) + ring;
}

function linkSeconds({ accelerator, efficiency }: Deployment, ranks: number, bytes: number): number {
  const latency = (efficiency.collectiveUs * Math.log2(ranks)) / 1e6;
  return latency + bytes / (accelerator.linkBytesPerSecond * efficiency.linkBandwidth);
}

function networkSeconds({ accelerator, efficiency }: Deployment, bytes: number): number {
  return efficiency.networkUs / 1e6 + bytes / (accelerator.networkBytesPerSecond * efficiency.linkBandwidth);
}

/** Sliced blocks sum their partial outputs: within each node, and in `tep` then across nodes. */
function reductionSeconds(deployment: Deployment, tokens: number): number {
  const { shape, slices, devicesPerNode, nodes, activationBytes, slicing } = deployment;
  if (slices === 1) return 0;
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
  const across = slices > devicesPerNode ? 2 * networkSeconds(deployment, (share * (nodes - 1)) / nodes) : 0;
  // Attention cut by batch moves queries to their sequence's chip and the outputs back.
  const reshuffles = deployment.attentionBy === "batch" ? mixerLayers * linkSeconds(deployment, slices, 2 * share) : 0;
  return blocks * (linkSeconds(deployment, devicesPerNode, bytes) + across) + reshuffles;
}

/** Dispatch and combine. A token goes once to each rank, and once to each other node, that holds an expert of its. */
function dispatchSeconds(deployment: Deployment, tokens: number): number {
  const { shape, ranks, nodes, devicesPerNode, activationBytes } = deployment;
  const { experts } = shape;
  if (!experts || ranks === 1) return 0;
  const othersReached = (places: number): number => (places - 1) * (1 - (1 - 1 / places) ** experts.perToken);
  const bytes = tokens * experts.inputWidth * activationBytes;
  const within = devicesPerNode > 1 ? linkSeconds(deployment, devicesPerNode, bytes * othersReached(ranks)) : 0;
  const across = nodes > 1 ? networkSeconds(deployment, bytes * othersReached(nodes)) : 0;
  return 2 * experts.layers * (within + across);
}

function ringSeconds(deployment: Deployment, work: Work): number {
  return sumOf(deployment.shape.mixers, (mixer) => {
    const prefill = ringCost(deployment, mixer, work.promptTokens, work.cachedTokens);
    const decode = work.decodes > 0 ? ringCost(deployment, mixer, work.decodes, 0).passQ : 0;
    return mixer.layers * (work.prompts * Math.min(prefill.passKv, prefill.passQ) + decode);
  });
}
