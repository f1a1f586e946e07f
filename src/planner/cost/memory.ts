import { sumOf } from "../../support/collections.js";
import { flagNumber } from "../engine-args.js";
import type { Mixer } from "../shape/shape.js";
import { deploy, type ModelDeployment, type ServingPlatform } from "./deployment.js";
import { impliedArgs, type SglangServer, sglangReserveBytes } from "./sglang-memory.js";

const GiB = 2 ** 30;

/** For engines that no driver starts, the part of a device left after activations, graphs and communication buffers. */
const usableFraction = 0.9;

/** vLLM's own `--gpu-memory-utilization`. */
const vllmShare = 0.92;

/** The share of a device that vLLM is given when another server sleeps there, with its graphs and NCCL buffers. */
export const awakeShare = 0.85;

/**
 * What a server of vLLM holds on a GPU besides weights and KV cache: its context, graphs, communication buffers and
 * activations. vllm-project/vllm issue 47654 reports about 7 GiB for Kimi-K2.6 on eight GPUs.
 */
const vllmServerBytes = 7 * GiB;

/** A sleeping SGLang frees its graphs too. aiconfigurator allows 3.9 GiB for a context and NCCL's buffers. */
const sglangSleeperBytes = 4 * GiB;

const scratchStages = 4;

/** Recurrent states are kept in float32. */
export const stateBytes = 4;

/** Whether the agent starts the engine so that it can sleep. */
export function sleeps({
  engine,
  switchStrategy = "sleep",
  accelerator,
}: Omit<ServingPlatform, "devicesPerNode">): boolean {
  return switchStrategy === "sleep" && (engine === "vllm" || (engine === "sglang" && accelerator.family !== "cdna3"));
}

/**
 * The `--mem-fraction-static` that SGLang chooses, or under `sleep` the one that the driver passes, which leaves room
 * for the other server. The driver is not told a device's size, and the fraction for 80 GiB leaves room on larger ones
 * too.
 */
export function sglangShare(server: SglangServer): number {
  const deviceBytes = server.sleeps ? Math.min(server.deviceBytes, 80 * GiB) : server.deviceBytes;
  const keptBytes = sglangReserveBytes({ ...server, deviceBytes }) + (server.sleeps ? sglangSleeperBytes : 0);
  return Math.max(0, Math.floor(100 * (1 - keptBytes / deviceBytes)) / 100);
}

/** What one layout's weights and KV cache may take of a device. */
export function usableBytes(deployment: ModelDeployment): number {
  const { layout, nodes, switchStrategy } = deployment;
  if (switchStrategy !== "reshard") return budgetBytes(deployment, 1);
  // The paused server keeps its dense weights. The experts of both are in one buffer, which ends in the scratch space.
  const paused = deploy(deployment, layout === "ep" ? "tp" : "ep", nodes);
  const scratch = scratchBytes(layout === "ep" ? paused : deployment);
  return Math.max(0, budgetBytes(deployment, 2) - (weightBytes(paused) - expertBytes(paused)) - scratch);
}

/** What is left of a device when this many running servers have taken their working memory. */
function budgetBytes(deployment: ModelDeployment, servers: number): number {
  const { engine, args, ranks, layout, shape } = deployment;
  const { family, memoryBytes: deviceBytes } = deployment.accelerator;
  if (family === "cpu") return deviceBytes;
  if (engine === "vllm") {
    const share = flagNumber(args, "gpu-memory-utilization", engine) ?? (sleeps(deployment) ? awakeShare : vllmShare);
    // A small device runs small models, in smaller steps.
    return share * deviceBytes - servers * Math.min(vllmServerBytes, 0.1 * deviceBytes);
  }
  if (engine !== "sglang") return usableFraction * deviceBytes;
  const dataParallelAttention = layout === "ep" && shape.experts !== undefined;
  const server = {
    deviceBytes,
    ranks,
    dataParallelAttention,
    sleeps: sleeps(deployment),
    vision: shape.vision,
    args: [...args, ...impliedArgs(layout, shape)],
  };
  return deviceBytes * (flagNumber(args, "mem-fraction-static", engine) ?? sglangShare(server));
}

/**
 * Under `reshard`, room for four stages of a move. A stage is one layer's gate and up projections as a rank of `tp`
 * holds them, with 1% for scales, or one layer of its KV cache if that is larger.
 */
function scratchBytes(tp: ModelDeployment): number {
  const gateAndUpBytes = ((2 / 3) * expertBytes(tp)) / (tp.shape.experts?.layers ?? 1);
  const ep = deploy(tp, "ep", tp.nodes);
  const forKvAndScratch = budgetBytes(tp, 2) - weightBytes(tp) - (weightBytes(ep) - expertBytes(ep));
  const kvLayerBytes = forKvAndScratch / (sumOf(tp.shape.mixers, ({ layers }) => layers) + scratchStages);
  return Math.ceil(scratchStages * Math.max(1.01 * gateAndUpBytes, kvLayerBytes));
}

/** The bytes that one device has for KV cache. It is negative when the weights do not fit. */
export function kvRoomBytes(deployment: ModelDeployment): number {
  return usableBytes(deployment) - weightBytes(deployment);
}

/** SGLang's `cp` divides the work of a prompt. Every rank has all of attention's weights and the whole KV cache. */
function repeatsAttention({ engine, layout }: ModelDeployment): boolean {
  return engine === "sglang" && layout === "cp";
}

/** The number of attention parameters on one device. */
export function mixerParams(deployment: ModelDeployment): number {
  const { shape } = deployment;
  const tpSize = repeatsAttention(deployment) ? 1 : deployment.tpSize;
  return sumOf(shape.mixers, (m) => m.layers * (m.unslicedParams + (m.params - m.unslicedParams) / tpSize));
}

/** Routed experts' weights on the fullest device. */
export function expertBytes({ shape: { experts }, epSize, tpSize, feedForward }: ModelDeployment): number {
  if (!experts) return 0;
  const held = epSize > 1 ? Math.ceil(experts.count / epSize) : experts.count / tpSize;
  return experts.layers * held * experts.params * feedForward.bytes;
}

/** All weights on the fullest device. */
export function weightBytes(deployment: ModelDeployment): number {
  const { shape, tpSize, attention, feedForward, wide } = deployment;
  const embeddings = shape.vocabulary * shape.hidden * (shape.tiedEmbeddings ? 1 : 2);
  return (
    expertBytes(deployment) +
    mixerParams(deployment) * attention.bytes +
    (shape.dense.params / tpSize) * feedForward.bytes +
    (embeddings / tpSize + shape.smallParams) * wide.bytes
  );
}

/**
 * A device's share of a sequence's KV heads in one layer. With fewer heads than `tpSize`, whole heads are replicated.
 */
export function kvHeadsHeld(deployment: ModelDeployment, mixer: Mixer): number {
  const { tpSize, attentionBy, engine, layout } = deployment;
  if (repeatsAttention(deployment)) return mixer.kvHeads;
  // vLLM's `cp` spreads a sequence over the ranks that would repeat a head.
  const isSpread = attentionBy === "batch" || (engine === "vllm" && layout === "cp");
  return isSpread ? mixer.kvHeads / tpSize : Math.ceil(mixer.kvHeads / tpSize);
}

/** What one sequence of this length takes on each device that holds it. */
export function sequenceBytes(deployment: ModelDeployment, tokens: number): number {
  return sumOf(deployment.shape.mixers, (mixer) => {
    const cached = kvHeadsHeld(deployment, mixer) * mixer.kvWidth * Math.min(tokens, mixer.window);
    const state = (mixer.state * stateBytes) / deployment.tpSize;
    return mixer.layers * ((cached + mixer.indexWidth * tokens) * deployment.kvBytes + state);
  });
}

/** Sequences of this length that the whole unit's KV cache holds; a fraction counts. */
export function sequenceCapacity(deployment: ModelDeployment, tokens: number): number {
  const free = Math.max(0, kvRoomBytes(deployment));
  return (deployment.replicas * deployment.tokenWays * free) / sequenceBytes(deployment, tokens);
}

/** Whether the weights fit, and one sequence of this length beside them. Only `cp` spreads a sequence over nodes. */
export function holdsSequence(deployment: ModelDeployment, tokens: number): boolean {
  const tokenWays = deployment.layout === "cp" ? deployment.tokenWays : 1;
  return tokenWays * kvRoomBytes(deployment) >= sequenceBytes(deployment, tokens);
}

/** The most tokens of one sequence that fit beside the weights, up to 2³⁰. */
export function longestSequence(deployment: ModelDeployment): number {
  let tokens = 0;
  for (let step = 2 ** 29; step >= 1; step /= 2) if (holdsSequence(deployment, tokens + step)) tokens += step;
  return tokens;
}

/** The share of host memory that the engines' processes and the page cache leave for sleeping weights. */
export const hostShare = 0.85;

/** The host memory that a node needs to switch by `sleep`. It holds both layouts' weights at once. */
export function sleepHostBytes(platform: ServingPlatform, nodes: number): number {
  const replicas = (["ep", "tp"] as const).map((layout) => deploy(platform, layout, nodes));
  const isPinnedByTorch = platform.engine === "vllm" && platform.accelerator.family !== "cpu";
  return (platform.devicesPerNode * sumOf(replicas, isPinnedByTorch ? pinnedBytes : weightBytes)) / hostShare;
}

/**
 * vLLM copies each allocation into pinned memory (`device_allocator/cumem.py`). PyTorch rounds such a block up to a
 * power of two, and keeps it after the wake.
 */
function pinnedBytes(deployment: ModelDeployment): number {
  const { shape, tpSize, attention, feedForward, wide } = deployment;
  const rounded = (bytes: number): number => (bytes > 0 ? 2 ** Math.ceil(Math.log2(bytes) - 1e-9) : 0);
  // The gate and up projections are one tensor, and the down projection is another.
  const gated = (blocks: number, bytes: number): number =>
    blocks > 0 ? blocks * (rounded((2 * bytes) / 3 / blocks) + rounded(bytes / 3 / blocks)) : 0;
  const mixers = sumOf(shape.mixers, ({ layers, params, unslicedParams, outputParams }) => {
    const tensors = [unslicedParams, outputParams / tpSize, (params - unslicedParams - outputParams) / tpSize];
    return layers * sumOf(tensors, (count) => rounded(count * attention.bytes));
  });
  return (
    mixers +
    gated(shape.experts?.layers ?? 0, expertBytes(deployment)) +
    gated(shape.dense.blocks, (shape.dense.params / tpSize) * feedForward.bytes) +
    (shape.tiedEmbeddings ? 1 : 2) * rounded(((shape.vocabulary * shape.hidden) / tpSize) * wide.bytes) +
    shape.smallParams * wide.bytes
  );
}
