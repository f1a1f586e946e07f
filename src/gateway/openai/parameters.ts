import { z } from "zod";
import { ApiError, invalid } from "../api-error.js";

export const maxTopLogprobs = 20;
const maxStopStrings = 32;
const maxStopLength = 1024;

const tokenId = z.int().min(0);
const penalty = z.number().min(-2).max(2).default(0);
const stopString = z.string().min(1, "a stop string cannot be empty").max(maxStopLength);

/** `z.array` would copy the list, and make an issue of each item that is not a number. */
export const tokenIdsSchema = z.custom<number[]>(isNumbers, "expected token ids");

function isNumbers(value: unknown): value is number[] {
  return Array.isArray(value) && value.every((item) => typeof item === "number");
}

/** Whether this is several prompts, each text or token ids. */
export function isPromptList(value: unknown): value is (string | number[])[] {
  return Array.isArray(value) && value.length > 0 && value.every((item) => typeof item === "string" || isNumbers(item));
}

/** A parameter that is not supported, but that clients send at the value which changes nothing. */
export function only(value: string | number | boolean): z.ZodOptional<z.ZodLiteral> {
  return z.literal(value, `only ${JSON.stringify(value)} is supported`).optional();
}

/** What both endpoints take. Their schemas are strict, so a parameter that is not known is refused by name. */
export const commonSchema = z.strictObject({
  model: z.string().optional(),
  n: z.int().min(1).optional(),
  sample_indices: z
    .array(z.int32().min(0))
    .min(1)
    .refine((indices) => new Set(indices).size === indices.length, "an index is there twice")
    .optional(),
  max_tokens: z.int().min(1).optional(),
  max_completion_tokens: z.int().min(1).optional(),
  min_tokens: z.int().min(0).default(0),
  temperature: z.number().min(0).optional(),
  top_p: z.number().gt(0).max(1).optional(),
  top_k: z.int().min(-1).optional(),
  min_p: z.number().min(0).max(1).optional(),
  presence_penalty: penalty,
  frequency_penalty: penalty,
  repetition_penalty: z.number().positive().optional(),
  logit_bias: z.record(z.string(), z.number().min(-100).max(100)).default({}),
  // Clients send 64-bit seeds, which are past the integers that z.int() allows.
  seed: z.number().refine(Number.isInteger, "expected an integer").optional(),
  stop: z.preprocess(
    (stop) => (typeof stop === "string" ? [stop] : stop),
    z.array(stopString).max(maxStopStrings).default([]),
  ),
  stop_token_ids: z.array(tokenId).max(1024).default([]),
  include_stop_str_in_output: z.boolean().default(false),
  ignore_eos: z.boolean().default(false),
  skip_special_tokens: z.boolean().default(true),
  add_special_tokens: z.boolean().optional(),
  logprobs_mode: z.enum(["raw", "processed"]).default("raw"),
  return_token_ids: z.boolean().default(false),
  return_tokens_as_token_ids: z.boolean().default(false),
  stream: z.boolean().default(false),
  stream_options: z
    .object({ include_usage: z.boolean().nullish(), continuous_usage_stats: z.boolean().nullish() })
    .default({}),
  service_tier: z.string().optional(),

  best_of: only(1),
  use_beam_search: only(false),
  length_penalty: only(1),
  priority: only(0),
  response_format: z.object({ type: z.literal("text", 'only "text" is supported') }).optional(),

  // These say nothing about the result.
  user: z.unknown().optional(),
  metadata: z.unknown().optional(),
  store: z.unknown().optional(),
  safety_identifier: z.unknown().optional(),
  prompt_cache_key: z.unknown().optional(),
  request_id: z.unknown().optional(),
});

export type Parameters = z.output<typeof commonSchema>;

export function samplesOf({ n, sample_indices }: Pick<Parameters, "n" | "sample_indices">): number {
  return n ?? sample_indices?.length ?? 1;
}

/** Reads a request's body, in which `null` means the same as leaving a parameter out. */
export function parseBody<Body>(schema: z.ZodType<Body>, body: unknown): Body {
  if (typeof body !== "object" || body === null || Array.isArray(body)) {
    throw invalid(null, "the body must be a JSON object, sent with Content-Type: application/json");
  }
  const given = Object.fromEntries(Object.entries(body).filter(([, value]) => value !== null));
  const result = schema.safeParse(given);
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  if (issue?.code === "unrecognized_keys" && issue.path.length === 0) {
    const names = issue.keys.slice(0, 8).map((key) => key.slice(0, 64));
    throw new ApiError(400, "unsupported_parameter", `not supported: ${names.join(", ")}`, names[0]);
  }
  const name = String(issue?.path[0]);
  if (!(name in given)) throw new ApiError(400, "missing_required_parameter", `${name} is required`, name);
  throw invalid(name, `${z.core.toDotPath(issue?.path ?? [])}: ${issue?.message}`);
}
