import { sumOf } from "../../support/collections.js";
import type { Experts } from "../shape/shape.js";
import { communicationSeconds } from "./communication.js";
import type { ModelDeployment, WeightFormat } from "./deployment.js";
import { kvHeadsHeld, mixerParams, stateBytes } from "./memory.js";
import { type BatchWork, batchTokens, overlappedTime } from "./work.js";

/** Kernels of a feed-forward block and of a routed layer, and the matrix products among them. */
const blockKernels = 3;
const routedKernels = 7;
const productsPerBlock = 2;

/** Attention kernels work on tiles of at least this many query heads, however few a rank holds. */
const headTile = 16;

/** The time of one replica's step. `busyReplicas`, the number at work, matters only where ranks share CPU cores. */
export function stepMs(deployment: ModelDeployment, work: BatchWork, busyReplicas = 1): number {
  const { accelerator, efficiency, ranks, layout } = deployment;
  const rankWork = busiestRankWork(deployment, work);
  // These are seconds on the busiest device.
  const dense = denseSeconds(deployment, rankWork);
  const experts = expertSeconds(deployment, batchTokens(layout === "cp" ? rankWork : work));
  const attention = attentionSeconds(deployment, layout === "cp" ? work : rankWork);
  const communication = communicationSeconds(deployment, work, rankWork);
  const overhead = (kernelCount(deployment) * efficiency.kernelUs + rankWork.decodes * efficiency.sequenceUs) / 1e6;
  const timeSharing = Math.max(1, (ranks * busyReplicas) / (accelerator.sharedCores ?? Number.POSITIVE_INFINITY));
  const device = (dense + experts + attention + communication + overhead) * timeSharing;
  // With a prompt in the step the host launches kernels one by one, and the device cannot run ahead of it.
  const host = work.prompts > 0 ? (kernelCount(deployment) * efficiency.eagerKernelUs) / 1e6 : 0;
  return 1000 * overlappedTime(device, host);
}

/** In `ep` a whole sequence lives on one rank, and all wait for the busiest. In `cp` every prompt is cut evenly. */
function busiestRankWork({ layout, tokenWays }: ModelDeployment, work: BatchWork): BatchWork {
  if (tokenWays === 1) return work;
  const perRank = (count: number): number => Math.max(Math.min(count, 1), count / tokenWays);
  return {
    decodes: perRank(work.decodes),
    contextTokens: work.contextTokens,
    prompts: layout === "cp" ? work.prompts : perRank(work.prompts),
    promptTokens: layout === "cp" ? work.promptTokens / tokenWays : work.promptTokens,
    cachedTokens: work.cachedTokens,
  };
}

function kernelCount({ shape, attention, feedForward, layout }: ModelDeployment): number {
  const narrowing = feedForward.narrowsInput ? productsPerBlock : 0;
  return (
    sumOf(shape.mixers, (mixer) => mixer.layers * (mixer.kernels + (attention.narrowsInput ? mixer.products : 0))) +
    shape.dense.blocks * (blockKernels + narrowing) +
    (shape.experts?.layers ?? 0) * (routedKernels + narrowing + (layout === "ep" ? 2 : 0))
  );
}

function productSeconds(
  deployment: ModelDeployment,
  format: WeightFormat,
  paramsRead: number,
  multiplyAdds: number,
): number {
  const { accelerator, efficiency } = deployment;
  const bandwidth = accelerator.memoryBytesPerSecond * efficiency.weightBandwidth;
  const reading = (paramsRead * format.bytes) / (bandwidth * (format.widened ? efficiency.widenedSpeed : 1));
  return overlappedTime(reading, (2 * multiplyAdds) / format.flops);
}

/** The time of the matrix products that all tokens pass, and of the hidden state's memory traffic between them. */
function denseSeconds(deployment: ModelDeployment, rankWork: BatchWork): number {
  const { shape, tpSize, accelerator, efficiency, attention, feedForward, wide, slicing } = deployment;
  const bandwidth = accelerator.memoryBytesPerSecond * efficiency.weightBandwidth;
  const product = (params: number, format: WeightFormat, rows: number): number =>
    productSeconds(deployment, format, params, (params * rows) / efficiency.denseCompute);
  const tokens = batchTokens(rankWork);
  // Only under 1D slicing does every rank hold the whole hidden state.
  const hiddenBytes = (tokens * shape.hidden * deployment.activationBytes) / (slicing === "1d" ? 1 : tpSize);
  return (
    product(mixerParams(deployment), attention, tokens) +
    product(shape.dense.params / tpSize, feedForward, tokens) +
    product((shape.vocabulary * shape.hidden) / tpSize, wide, rankWork.decodes + rankWork.prompts) +
    (shape.layers * efficiency.activationPasses * hiddenBytes) / bandwidth
  );
}

function expertSeconds(deployment: ModelDeployment, tokens: number): number {
  const { shape, epSize, accelerator, efficiency, feedForward } = deployment;
  const { experts } = shape;
  if (!experts) return 0;
  const tpSize = epSize > 1 ? 1 : deployment.tpSize;
  const held = experts.count / epSize;
  const reached = expertsTouched(experts, tokens, efficiency.routingEvenness) / experts.count;
  const read = Math.min(Math.ceil(held), expectedMax(held * reached, held * reached * (1 - reached), epSize));
  const visits = (tokens * experts.perToken) / epSize;
  // Chance makes ranks' loads differ, and so does their experts' popularity.
  const rows = expectedMax(visits, visits + (visits * efficiency.expertSkew) ** 2 / held, epSize);
  const params = experts.params / tpSize;
  const bandwidth = accelerator.memoryBytesPerSecond * efficiency.weightBandwidth;
  const products = productSeconds(deployment, feedForward, read * params, (rows * params) / efficiency.expertCompute);
  // Each visit's row is gathered, read, written and summed back, however thin the slice.
  const permutation = (4 * rows * experts.inputWidth * deployment.activationBytes) / bandwidth;
  return experts.layers * (products * (1 + (efficiency.halfSpeedWidth * tpSize) / experts.width) + permutation);
}

function attentionSeconds(deployment: ModelDeployment, work: BatchWork): number {
  const { shape, tpSize, accelerator, efficiency, kvBytes } = deployment;
  const bandwidth = accelerator.memoryBytesPerSecond * efficiency.kvBandwidth;
  const flops = accelerator.flops.bf16 * efficiency.attentionCompute;
  const tile = accelerator.family === "cpu" || deployment.attentionBy === "batch" ? 0 : headTile;
  const promptRows = work.prompts * work.promptTokens;
  const seconds = sumOf(shape.mixers, (mixer) => {
    const heads = mixer.heads / tpSize;
    const state = mixer.state / tpSize;
    const read = Math.min(work.contextTokens, mixer.reach);
    const cache = kvHeadsHeld(deployment, mixer) * mixer.kvWidth * read + mixer.indexWidth * work.contextTokens;
    const decode = overlappedTime(
      (cache * kvBytes + 2 * state * stateBytes) / bandwidth,
      (2 * (Math.max(heads, tile) * mixer.decodeWidth * read + mixer.indexWork * work.contextTokens)) / flops,
    );
    const position = work.cachedTokens + work.promptTokens / 2;
    const promptHeads = mixer.indexWork > 0 ? Math.max(heads, tile) : heads;
    const prefill = promptHeads * mixer.prefillWidth * Math.min(position, mixer.reach) + mixer.indexWork * position;
    return mixer.layers * (work.decodes * decode + (2 * promptRows * (prefill + 4 * state)) / flops);
  });
  return deployment.layout === "cp" ? seconds / deployment.tokenWays : seconds;
}

/**
 * Distinct experts of one layer that `tokens` tokens are expected to reach. The first token reaches k. Each other
 * expert is missed by the rest with probability (1 + λ/a)^−a: a Poisson count of mean λ whose rate is gamma with shape a.
 */
export function expertsTouched({ count, perToken }: Experts, tokens: number, evenness: number): number {
  if (tokens <= 1 || perToken === count) return perToken;
  const visits = -(tokens - 1) * Math.log(1 - perToken / count);
  return perToken + (count - perToken) * (1 - (1 + visits / evenness) ** -evenness);
}

/**
 * The expected largest of `ranks` counts that are alike and Gaussian. The power law is within 7% from 2 to 128 ranks.
 */
function expectedMax(mean: number, variance: number, ranks: number): number {
  return mean + 0.56 * Math.log2(ranks) ** 0.82 * Math.sqrt(variance);
}
