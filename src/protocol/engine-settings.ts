import { z } from "zod";
import { layouts, type Strategy } from "./unit.js";

/**
 * Ways to cut a feed-forward block over an X × Y × Z mesh, from section 3.2 of Pope et al., "Efficiently Scaling
 * Transformer Inference": weights stationary and cut on one or two axes, or gathered over X, XY or XYZ.
 */
export const slicings = ["1d", "2d", "gather-x", "gather-xy", "gather-xyz"] as const;
export type Slicing = (typeof slicings)[number];

/** What the cost model chooses unless it is pinned, and what is off unless it is asked for. */
export const tuningFields = {
  feedForward: z
    .enum(["auto", ...slicings])
    .describe("How `tp` runs feed-forward blocks: weights stationary, or gathered. `auto` chooses for each step."),
  attention: z
    .enum(["auto", "heads", "batch"])
    .describe("Whether the devices of a `tp` node divide the KV heads or the sequences. `auto` is the default."),
  overlap: z
    .enum(["auto", "always", "never"])
    .describe("Whether transfers in `tp` run beside products. `auto`, the default, does so in large steps."),
  weights: z
    .enum(["stored", "int8"])
    .describe("`int8` rounds the large matrices as they load; `stored`, the default, keeps the checkpoint's width."),
  spareExperts: z
    .int()
    .min(0)
    .max(64)
    .describe("Room for copies of hot experts under `ep`, on each device in each layer. 0, the default, makes none."),
};

export const builtinSettingsSchema = z.object({
  name: z.literal("builtin"),
  /** What one rank may use for weights and KV pages together. Without it, enough for both layouts and some KV. */
  memoryBytesPerDevice: z.int().positive().optional(),
  /** Tokens, prefill and decode together, that a step holds for each rank. Decoding never waits for it. */
  maxBatchTokens: z.int().positive().default(512),
  /** Sequences that one rank runs at a time in `ep`. A node runs `devices` times as many in any layout. */
  maxSequences: z.int().positive().default(256),
  /** Sequences that may wait on one node. More are given back to the gateway. */
  maxWaiting: z.int().positive().default(16_384),
  /** Keeps full KV pages after their sequence has ended, for later prompts that start with the same tokens. */
  prefixCache: z.boolean().default(true),
  /** What a prefill in `cp` passes round the ring. `auto` chooses for each batch. */
  ring: z.enum(["auto", "passKv", "passQ"]).default("auto"),
  /** `direct` tries a TCP stream between pods and falls back on NATS; `nats` never tries. */
  carrier: z.enum(["direct", "nats"]).default("direct"),
  /** How long a rank waits for another before it names it missing. */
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
  /** The strategy that the service is pinned to. Any but `sleep` spares the memory that a sleeping layout keeps. */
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
