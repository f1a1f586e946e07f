import { flagNumber, flagValue } from "../engine-args.js";
import type { ModelShape } from "../shape/shape.js";

const MiB = 2 ** 20;
const GiB = 2 ** 30;

/** One server of SGLang, as far as its choice of `--mem-fraction-static` depends on it. */
export interface SglangServer {
  deviceBytes: number;
  ranks: number;
  /** Whether each rank has sequences of its own, as in `ep`. */
  dataParallelAttention: boolean;
  /** A server that can sleep has no prefill graphs. */
  sleeps: boolean;
  args: readonly string[];
  vision: ModelShape["vision"];
}

/** The tokens of one rank that a low-latency dispatch takes: `SGLANG_*_NUM_MAX_DISPATCH_TOKENS_PER_RANK`. */
const dispatchTokens = 128;

/** The most sequences that a rank can decode at once, if the all-to-all back end in `args` has a limit. */
export function dispatchLimit(args: readonly string[]): number | undefined {
  const isLimited = /^(deepep|deepep_v2|mooncake|nixl|pplx)$/.test(flagValue(args, "moe-a2a-backend") ?? "");
  return isLimited && flagValue(args, "deepep-mode") !== "normal" ? dispatchTokens : undefined;
}

/**
 * The largest batch with a decode graph, where the driver sets one. Under data-parallel attention SGLang reserves
 * memory for all ranks' batches, which at its default of 512 leaves too little beside a sleeping server.
 */
export function graphLimit({ args, sleeps, dataParallelAttention, ranks }: SglangServer): number | undefined {
  const limit = dispatchLimit(args);
  if (!sleeps || !dataParallelAttention || ranks === 1) return limit;
  return Math.min(limit ?? 256, Math.ceil(4096 / ranks));
}

/** In `cp`, SGLang runs DeepSeek-V3's architecture on DeepEP whatever it is told, unless attention is sparse. */
export function impliedArgs(layout: string, shape: ModelShape | undefined): string[] {
  const isDenseLatent = /^(deepseek_v3|kimi_k2)$/.test(shape?.type ?? "") && !shape?.mixers[0]?.indexWidth;
  return layout === "cp" && isDenseLatent ? ["--moe-a2a-backend", "deepep"] : [];
}

/** Prompt tokens in a step, and the largest batch with a decode graph, by the device's size. */
function defaultSizes({ deviceBytes, ranks }: SglangServer): [chunk: number, batch: number] {
  if (deviceBytes < 20 * GiB) return [2048, 8];
  if (deviceBytes < 60 * GiB) return [4096, ranks >= 4 ? 160 : deviceBytes < 35 * GiB ? 48 : 32];
  return deviceBytes < 160 * GiB ? [8192, ranks >= 4 ? 512 : 256] : [16_384, 512];
}

/** What SGLang keeps of a device for activations and graphs. This follows `srt/arg_groups/memory_hook.py` in 0.5.23. */
export function sglangReserveBytes(server: SglangServer): number {
  const { deviceBytes, ranks, args } = server;
  const [defaultChunk, defaultBatch] = defaultSizes(server);
  const chunk = flagNumber(args, "chunked-prefill-size", "sglang") ?? defaultChunk;
  const batch = flagNumber(args, "cuda-graph-max-bs-decode", "sglang") ?? graphLimit(server) ?? defaultBatch;
  const paddingMiB = server.dataParallelAttention && ranks > 1 ? batch * ranks * (batch > 300 ? 4.5 : 3) : 0;
  const prefillGraphsMiB = server.sleeps ? 0 : 1536;
  const reserveMiB = 512 + 1.5 * Math.max(chunk, 2048) + 128 * ranks + 2 * batch + paddingMiB + prefillGraphsMiB;
  const floorMiB = deviceBytes > 60 * GiB ? 10_240 : 0;
  const deepEpMiB = flagValue(args, "moe-a2a-backend") === "deepep" ? 2048 : 0;
  const leftBytes = deviceBytes - (Math.max(reserveMiB, floorMiB) + deepEpMiB) * MiB;
  return deviceBytes - leftBytes * visionFactor(server);
}

/** The fraction shrinks for a vision encoder, and more for one that is larger than ViT-L. */
function visionFactor({ vision }: SglangServer): number {
  if (!vision) return 1;
  const size = (vision.layers * vision.hidden ** 2) / (24 * 1024 ** 2);
  return 0.95 * Math.max(0.8, Math.min(1.05, 1 - 0.1 * (size - 1)));
}
