import { sumOf } from "../../support/collections.js";
import { type Deployment, deploy, type Platform } from "./deployment.js";
import { expertBytes, weightBytes } from "./memory.js";

/** Of host memory, what the engines' processes and the page cache leave for sleeping weights. */
export const hostShare = 0.85;

/** The host memory that a node needs to switch by `sleep`. It holds both layouts' weights at once. */
export function sleepHostBytes(platform: Platform, nodes: number): number {
  const copies = (["ep", "tp"] as const).map((layout) => deploy(platform, layout, nodes));
  const isPinnedByTorch = platform.engine === "vllm" && platform.accelerator.family !== "cpu";
  return (platform.devicesPerNode * sumOf(copies, isPinnedByTorch ? pinnedBytes : weightBytes)) / hostShare;
}

/**
 * vLLM copies each allocation into pinned memory (`device_allocator/cumem.py`). PyTorch rounds such a block up to a
 * power of two, and keeps it after the wake.
 */
function pinnedBytes(deployment: Deployment): number {
  const { shape, slices, attention, feedForward, wide } = deployment;
  const rounded = (bytes: number): number => (bytes > 0 ? 2 ** Math.ceil(Math.log2(bytes) - 1e-9) : 0);
  // The gate and up projections are one tensor, and the down projection is another.
  const gated = (blocks: number, bytes: number): number =>
    blocks > 0 ? blocks * (rounded((2 * bytes) / 3 / blocks) + rounded(bytes / 3 / blocks)) : 0;
  const mixers = sumOf(shape.mixers, ({ layers, params, unslicedParams, outputParams }) => {
    const tensors = [unslicedParams, outputParams / slices, (params - unslicedParams - outputParams) / slices];
    return layers * sumOf(tensors, (count) => rounded(count * attention.bytes));
  });
  return (
    mixers +
    gated(shape.experts?.layers ?? 0, expertBytes(deployment)) +
    gated(shape.dense.blocks, (shape.dense.params / slices) * feedForward.bytes) +
    (shape.tiedEmbeddings ? 1 : 2) * rounded(((shape.vocabulary * shape.hidden) / slices) * wide.bytes) +
    shape.smallParams * wide.bytes
  );
}
