import { z } from "zod";
import { defaultStartTimeoutMs, reservedFlags } from "../protocol/engine-settings.js";
import { durationMs, durationSchema, withRules } from "./fields.js";

const secretFlag = /^--(hf.token|(admin.)?api.key)(=|$)/;

const argsSchema = withRules(z.array(z.string().max(4096)).max(256), [
  {
    cel: `self.all(arg, !(arg.split('=')[0] in [${reservedFlags.map((flag) => `'${flag}'`).join(", ")}]))`,
    holds: (args) => args.every((arg) => !reservedFlags.includes(arg.split("=")[0] ?? "")),
    message:
      "moeshift sets the engine's model, host, port, API key, parallel sizes, ranks, scheduling policy and logprobs mode; leave those flags out",
  },
  {
    cel: `self.all(arg, !arg.matches('${secretFlag.source}'))`,
    holds: (args) => !args.some((arg) => secretFlag.test(arg)),
    message: "arguments show in logs and process lists; give a token or key through env, from a Secret",
  },
]);

/** The fields of a service that only vllm and sglang take. */
export const externalEngineFields = {
  engineArgs: argsSchema.optional().describe("Added to the command line of vllm or sglang."),
  layoutArgs: z
    .strictObject({
      ep: argsSchema.optional().describe("Added in `ep`."),
      tp: argsSchema.optional().describe("Added in `tp`."),
      cp: argsSchema.optional().describe("Added in `cp`."),
    })
    .optional()
    .describe("Added after `engineArgs`, in one layout only."),
  engineStartTimeout: durationSchema
    .optional()
    .describe("How long vllm or sglang may take from its start to its first token. The default is 30m."),
};

export function startTimeoutMs({ engineStartTimeout }: { engineStartTimeout?: string }): number {
  return engineStartTimeout ? Math.max(1, Math.round(durationMs(engineStartTimeout))) : defaultStartTimeoutMs;
}

/** The longest that an outside engine may go without serving: a start that fails, and another of the old layout. */
export function longestOutageMs(spec: { engineStartTimeout?: string }): number {
  return 2 * startTimeoutMs(spec) + 120_000;
}
