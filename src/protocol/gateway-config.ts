import { z } from "zod";
import { InputError } from "../support/errors.js";
import { claimPathsSchema, type Environment, serviceRefSchema } from "./environment.js";

/** Each holds keys separated by commas or white space, so that one can be rotated while the other still works. */
export const gatewayEnvVars = {
  /** Keys for the /v1 routes. Without any, those routes are open. */
  apiKeys: "MOESHIFT_API_KEYS",
  /** Keys for the control routes. Without any, those routes are open only if the /v1 routes are. */
  controlKeys: "MOESHIFT_CONTROL_KEYS",
} as const;

/** A variable that is set but blank is an error, so that an empty Secret cannot leave a service open. */
export function readKeys(environment: Environment, name: string): string[] {
  const text = environment[name];
  const keys = text?.split(/[\s,]+/).filter(Boolean) ?? [];
  if (text !== undefined && keys.length === 0) throw new InputError(`${name} is set, but holds no key`);
  return keys;
}

const tierSchema = z.object({
  name: z.string().min(1),
  timeToFirstTokenMs: z.number().positive().optional(),
  timePerTokenMs: z.number().positive().optional(),
});

const positive = z.int().positive();

const limitsSchema = z.object({
  bodyBytes: positive.default(32 * 2 ** 20),
  /** Bytes of large requests that may wait to be tokenised. Past it, more of them get 429. */
  untokenisedBytes: positive.default(256 * 2 ** 20),
  /** Sequences in one request: its prompts times `n`. */
  sequencesPerRequest: positive.default(1024),
  /** Sequences of one tier that may wait at one gateway. Past it, requests get 429. */
  queuedSequences: positive.default(16_384),
  /** Sequences that one gateway gives one agent at a time. The rest wait at the gateway, in tier order. */
  sequencesPerAgent: positive.default(2048),
  /** How long a request is held while no unit serves. It covers a wake from zero, weights included. */
  holdMs: positive.default(600_000),
  /** Bytes of a stream that may wait for its reader. A reader that stays past it is disconnected. */
  unreadBytes: positive.default(16 * 2 ** 20),
  /** How long open requests may go on after SIGTERM. The pod's grace period should be longer. */
  drainMs: z.int().min(0).default(25_000),
});

/** The settings of `moeshift gateway`. Units and their layouts are not among them: it learns those from reports. */
export const gatewayConfigSchema = z.object({
  service: serviceRefSchema,
  /** A Hugging Face folder. The gateway reads the configuration, tokenizer and chat template, and no weights. */
  modelPath: z.string(),
  claimPaths: claimPathsSchema,
  /** Serves the API, /healthz, /readyz and /metrics. 0 lets the system pick. */
  port: z.int().min(0).default(0),
  /** Most urgent first; the last is the default. */
  tiers: z
    .array(tierSchema)
    .min(1)
    .default([{ name: "default" }]),
  /** The service may have no unit. The gateway is then ready without one, so that a request can arrive to wake it. */
  scalesToZero: z.boolean().default(false),
  /** The length that the arguments of vLLM or SGLang set. It holds until a unit reports the engine's own. */
  contextLength: positive.optional(),
  /** In local mode, where requests under /apis/ go, so that `moeshift status --server` needs only this port. */
  localApiUrl: z.url().optional(),
  limits: limitsSchema.prefault({}),
});

export type Tier = z.output<typeof tierSchema>;
export type GatewayConfig = z.output<typeof gatewayConfigSchema>;
export type GatewayConfigInput = z.input<typeof gatewayConfigSchema>;
