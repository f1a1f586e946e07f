import { z } from "zod";
import type { TextModel } from "../../model/tokenizer/text-model.js";
import type { GatewayConfig } from "../../protocol/gateway-config.js";
import type { SamplingParams } from "../../protocol/generation.js";
import { HttpError, invalidValue } from "../errors.js";
import type { OutputChunk } from "../router/sequence-group.js";

export const maxTopLogprobs = 20;
const maxStopStrings = 32;
const maxStopLength = 1024;
/** More than real text averages. A prompt that would fill the context even so is counted before it is tokenised. */
const charactersPerToken = 6;
const sliceCharacters = 2 ** 14;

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
export function onlyValue(value: string | number | boolean): z.ZodOptional<z.ZodLiteral> {
  return z.literal(value, `only ${JSON.stringify(value)} is supported`).optional();
}

/** The parameters that completions and chat share. The schema is strict, so an unknown one is refused by name. */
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

  best_of: onlyValue(1),
  use_beam_search: onlyValue(false),
  length_penalty: onlyValue(1),
  priority: onlyValue(0),
  response_format: z.object({ type: z.literal("text", 'only "text" is supported') }).optional(),

  // These are accepted, and do not affect the output.
  user: z.unknown().optional(),
  metadata: z.unknown().optional(),
  store: z.unknown().optional(),
  safety_identifier: z.unknown().optional(),
  prompt_cache_key: z.unknown().optional(),
  request_id: z.unknown().optional(),
});

export type RequestParams = z.output<typeof commonSchema>;

/** A request to any of the endpoints that generate, parsed and tokenised. */
export interface TokenizedRequest {
  parameters: RequestParams;
  prompts: number[][];
  /** The budget when neither the request nor the model gives one. Without it, the rest of the context. */
  defaultMaxTokens?: number;
  /** Alternatives to list beside each token; absent when no logprobs are wanted. */
  topLogprobs?: number;
  /** Whether the output is text that goes on from the prompt, and not a new message. */
  continuesPrompt: boolean;
  /** For each choice, the output that the client already has. It is sent again, and generation goes on from its end. */
  continueFrom?: OutputChunk[][];
}

/** A request's parameters, with the model's defaults filled in, and checked against the model and the limits. */
export interface ResolvedParams {
  tier: number;
  sampleIndices: number[];
  /** `maxTokens` may be more than a prompt leaves room for, if the request is `openEnded`. */
  sampling: Omit<SamplingParams, "seed">;
  openEnded: boolean;
  /** The same for two requests that make the same tokens, whichever of their samples they ask for. */
  fingerprint: string;
}

export interface ProcessedRequest<Request = TokenizedRequest> {
  request: Request;
  resolved: ResolvedParams;
}

export function sampleCountOf({ n, sample_indices }: Pick<RequestParams, "n" | "sample_indices">): number {
  return n ?? sample_indices?.length ?? 1;
}

/** Validates a request's body, in which `null` means the same as leaving a parameter out. */
export function parseBody<Body>(schema: z.ZodType<Body>, body: unknown): Body {
  if (typeof body !== "object" || body === null || Array.isArray(body)) {
    throw invalidValue(null, "the body must be a JSON object, sent with Content-Type: application/json");
  }
  const given = Object.fromEntries(Object.entries(body).filter(([, value]) => value !== null));
  const result = schema.safeParse(given);
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  if (issue?.code === "unrecognized_keys" && issue.path.length === 0) {
    const names = issue.keys.slice(0, 8).map((key) => key.slice(0, 64));
    throw new HttpError(400, "unsupported_parameter", `not supported: ${names.join(", ")}`, names[0]);
  }
  const name = String(issue?.path[0]);
  if (!(name in given)) throw new HttpError(400, "missing_required_parameter", `${name} is required`, name);
  throw invalidValue(name, `${z.core.toDotPath(issue?.path ?? [])}: ${issue?.message}`);
}

/** Refuses a request with too many sequences. It is called before the costly tokenising of its prompts. */
export function checkSequences(prompts: number, samples: number, { limits }: GatewayConfig): void {
  if (prompts * samples <= limits.sequencesPerRequest) return;
  const size = `${prompts} prompts × ${samples} samples`;
  throw invalidValue(
    samples > 1 ? "n" : "prompt",
    `a request may have ${limits.sequencesPerRequest} sequences, and this has ${size}`,
  );
}

export function encodePrompt(model: TextModel, text: string, addSpecialTokens: boolean, param: string): number[] {
  if (text.length > model.contextLength * charactersPerToken && isFarTooLong(model, text)) {
    const message = `the prompt has ${text.length} characters, and the context length is ${model.contextLength} tokens`;
    throw new HttpError(400, "context_length_exceeded", message, param);
  }
  return model.tokenizer.encode(text, { addSpecialTokens });
}

/** Counts tokens slice by slice, and stops early. A cut adds a token or two, which the margin easily covers. */
function isFarTooLong({ tokenizer, contextLength }: TextModel, text: string): boolean {
  let tokens = 0;
  for (let start = 0; start < text.length && tokens <= 1.25 * contextLength; start += sliceCharacters) {
    tokens += tokenizer.encode(text.slice(start, start + sliceCharacters), { addSpecialTokens: false }).length;
  }
  return tokens > 1.25 * contextLength;
}

export function checkTokenIds(model: TextModel, ids: number[], param: string): number[] {
  const stray = ids.find((id) => !Number.isInteger(id) || id < 0 || id >= model.vocabSize);
  if (stray === undefined) return ids;
  throw invalidValue(
    param,
    `${param}: ${stray} is not a token id of this model, which has 0 to ${model.vocabSize - 1}`,
  );
}
