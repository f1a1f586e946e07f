import { z } from "zod";
import { layouts, type Strategy } from "./unit.js";

/** The releases that the drivers are written against and tested with. */
export const releases = { vllm: "0.32.0", sglang: "0.5.23" } as const;

export const outsideStrategies = ["sleep", "surge", "restart", "reshard"] as const satisfies Strategy[];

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

export const outsideSettingsSchema = z.object({
  name: z.enum(["vllm", "sglang"]),
  /** Added to the engine's command line. */
  args: z.array(z.string()).default([]),
  /** Added after `args`, in one layout only. */
  layoutArgs: z.partialRecord(z.enum(layouts), z.array(z.string())).default({}),
  platform: z.enum(["cuda", "rocm", "cpu", "other"]).default("cuda"),
  /** The strategy that the service is pinned to. Any but `sleep` spares the memory that a sleeping layout keeps. */
  strategy: z.enum(outsideStrategies).optional(),
  /** The memory of one device. Under `reshard` the agent divides it between the two layouts' servers. */
  deviceBytes: z.number().positive().optional(),
  /** From the start of the engine's process to its first token. It also bounds a sleep, a wake and a reload. */
  startTimeoutMs: z.int().positive().default(defaultStartTimeoutMs),
  /** An engine that has work and makes no token for this long is taken for dead. */
  stallTimeoutMs: z.int().positive().default(300_000),
});

export type OutsideSettings = z.output<typeof outsideSettingsSchema>;

/** Runs the `moeshift` command that `moeshift install-agent FOLDER` has put there. */
export function installedCommand(folder: string): [node: string, main: string] {
  return [`${folder}/bin/node`, `${folder}/dist/src/cli/main.js`];
}
