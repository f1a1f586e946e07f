import { z } from "zod";
import { layouts, type Strategy } from "./unit.js";

/**
 * Ways to cut a feed-forward block over an X × Y × Z mesh, from section 3.2 of Pope et al., "Efficiently Scaling
 * Transformer Inference": weights stationary and cut on one or two axes, or gathered over X, XY or XYZ.
 */
export const slicings = ["1d", "2d", "gather-x", "gather-xy", "gather-xyz"] as const;
export type Slicing = (typeof slicings)[number];

/** The built-in engine's settings that a service's spec passes on unchanged. Their descriptions go into the CRD. */
export const tuningFields = {
  prefixCache: z.boolean().describe("Whether prompts with the same prefix reuse KV cache. It is on by default."),
  ring: z
    .enum(["auto", "passKv", "passQ"])
    .describe(
      "Whether ring attention passes KV or queries in a `cp` prefill. `auto`, the default, chooses for each batch.",
    ),
  carrier: z
    .enum(["direct", "nats"])
    .describe("The transport between pods. `direct`, the default, tries TCP and falls back on NATS; `nats` skips TCP."),
  feedForward: z
    .enum(["auto", ...slicings])
    .describe(
      "Whether `tp` runs feed-forward blocks weight-stationary or weight-gathered. `auto` chooses for each step.",
    ),
  attention: z
    .enum(["auto", "heads", "batch"])
    .describe("Whether attention in `tp` is sharded over KV heads or over the batch. `auto` is the default."),
  overlap: z
    .enum(["auto", "always", "never"])
    .describe("Whether `tp` overlaps communication with matmuls. `auto`, the default, does so in large steps."),
  weights: z
    .enum(["stored", "int8"])
    .describe(
      "`int8` quantises the large matrices as they load. `stored`, the default, keeps the checkpoint's data type.",
    ),
  spareExperts: z
    .int()
    .min(0)
    .max(64)
    .describe("How many copies of hot experts each device may hold in each layer under `ep`. The default is 0."),
};

export const builtinSettingsSchema = z.object({
  name: z.literal("builtin"),
  /** The memory of one rank for weights and KV cache. The default is enough for both layouts and some KV cache. */
  memoryBytesPerDevice: z.int().positive().optional(),
  /** The most tokens per rank in one step, prefill and decode together. This limit never delays a decode. */
  maxBatchTokens: z.int().positive().default(512),
  /** Sequences that one rank runs at a time in `ep`. A node runs `devices` times as many in any layout. */
  maxSequences: z.int().positive().default(256),
  /** Sequences that may wait on one node. More are given back to the gateway. */
  maxWaiting: z.int().positive().default(16_384),
  prefixCache: tuningFields.prefixCache.default(true),
  ring: tuningFields.ring.default("auto"),
  carrier: tuningFields.carrier.default("direct"),
  /** How long a rank waits for another in a collective before it reports that one missing. */
  collectiveTimeoutMs: z.int().positive().default(30_000),
  feedForward: tuningFields.feedForward.default("auto"),
  attention: tuningFields.attention.default("auto"),
  overlap: tuningFields.overlap.default("auto"),
  weights: tuningFields.weights.default("stored"),
  spareExperts: tuningFields.spareExperts.default(0),
});

export type BuiltinSettings = z.output<typeof builtinSettingsSchema>;

/** The releases that the drivers are written against and tested with. */
export const engineVersions = { vllm: "0.32.0", sglang: "0.5.23" } as const;

export const externalStrategies = ["sleep", "surge", "restart", "reshard"] as const satisfies Strategy[];

export const defaultStartTimeoutMs = 1_800_000;

/** Flags of either engine that would undo the layout, expose the control routes, or change what a reply means. */
export const reservedFlags = [
  ["--model", "--model-path", "--host", "--port", "--uds", "--api-key", "--headless", "--logprobs-mode"],
  ["--tensor-parallel-size", "-tp", "--tp-size", "--tp", "--pipeline-parallel-size", "-pp", "--pp-size"],
  ["--data-parallel-size", "-dp", "--dp-size", "--dp", "--attn-dp-size", "--enable-dp-attention"],
  ["--data-parallel-size-local", "--data-parallel-address", "--data-parallel-rpc-port", "--data-parallel-start-rank"],
  ["--enable-expert-parallel", "-ep", "--ep-size", "--ep", "--nnodes", "--node-rank", "--dist-init-addr"],
  ["--scheduling-policy", "--schedule-low-priority-values-first"],
]
  .flat()
  // vLLM takes underscores too.
  .flatMap((flag) => [...new Set([flag, flag.replace(/(?<=\w)-/g, "_")])]);

export const externalSettingsSchema = z.object({
  name: z.enum(["vllm", "sglang"]),
  /** Added to the engine's command line. */
  args: z.array(z.string()).default([]),
  /** Added after `args`, in one layout only. */
  layoutArgs: z.partialRecord(z.enum(layouts), z.array(z.string())).default({}),
  platform: z.enum(["cuda", "rocm", "cpu", "other"]).default("cuda"),
  /** The strategy that the service is pinned to. Any but `sleep` saves the memory that a sleeping engine keeps. */
  strategy: z.enum(externalStrategies).optional(),
  /** The memory of one device. Under `reshard` the agent divides it between the two layouts' servers. */
  deviceBytes: z.number().positive().optional(),
  /** From the start of the engine's process to its first token. It also bounds a sleep, a wake and a reload. */
  startTimeoutMs: z.int().positive().default(defaultStartTimeoutMs),
  /** An engine that has work and makes no token for this long is taken for dead. */
  stallTimeoutMs: z.int().positive().default(300_000),
});

export type ExternalSettings = z.output<typeof externalSettingsSchema>;

/** Runs the `moeshift` command that `moeshift install-agent FOLDER` has put there. */
export function installedCommand(folder: string): [node: string, main: string] {
  return [`${folder}/bin/node`, `${folder}/dist/src/cli/main.js`];
}
