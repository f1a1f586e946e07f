import { flagNumber, flagValue } from "../engine-args.js";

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
}

/** The tokens of one rank that a low-latency dispatch takes: `SGLANG_*_NUM_MAX_DISPATCH_TOKENS_PER_RANK`. */
const dispatchTokens = 128;

/** The most sequences that a rank can decode at once, if the all-to-all back end in `args` has a limit. */
export function dispatchLimit(args: readonly string[]): number | undefined {
  const isLimited = /^(deepep|deepep_v2|mooncake|nixl|pplx)$/.test(flagValue(args, "moe-a2a-backend") ?? "");
  return isLimited && flagValue(args, "deepep-mode") !== "normal" ? dispatchTokens : undefined;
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
  const batch = flagNumber(args, "cuda-graph-max-bs-decode", "sglang") ?? dispatchLimit(args) ?? defaultBatch;
  const paddingMiB = server.dataParallelAttention && ranks > 1 ? batch * ranks * (batch > 300 ? 4.5 : 3) : 0;
  const prefillGraphsMiB = server.sleeps ? 0 : 1536;
  const reserveMiB = 512 + 1.5 * Math.max(chunk, 2048) + 128 * ranks + 2 * batch + paddingMiB + prefillGraphsMiB;
  const floorMiB = deviceBytes > 60 * GiB ? 10_240 : 0;
  return (Math.max(reserveMiB, floorMiB) + (flagValue(args, "moe-a2a-backend") === "deepep" ? 2048 : 0)) * MiB;
}
