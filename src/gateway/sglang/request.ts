import { z } from "zod";
import type { TextModel } from "../../model/text/text-model.js";
import type { GatewayConfig } from "../../protocol/gateway-config.js";
import { invalid } from "../api-error.js";
import { promptTokenIds } from "../openai/completions.js";
import {
  commonSchema,
  isPromptList,
  maxTopLogprobs,
  only,
  parseBody,
  samplesOf,
  tokenIdsSchema,
} from "../openai/parameters.js";
import { checkSequences, type WorkRequest } from "../openai/request.js";

const common = commonSchema.shape;

const samplingSchema = commonSchema
  .pick({
    n: true,
    temperature: true,
    top_p: true,
    top_k: true,
    min_p: true,
    presence_penalty: true,
    frequency_penalty: true,
    repetition_penalty: true,
    logit_bias: true,
    stop: true,
    stop_token_ids: true,
    ignore_eos: true,
    skip_special_tokens: true,
  })
  .extend({
    max_new_tokens: common.max_tokens,
    min_new_tokens: common.min_tokens,
    sampling_seed: common.seed,
    no_stop_trim: z.boolean().default(false),
    // Fast tokenizers, which are the only ones that are read, take no notice of it.
    spaces_between_special_tokens: z.boolean().optional(),
  });

const schema = z.strictObject({
  text: z.union([z.string(), z.array(z.string()).min(1)], "expected text, or a list of texts").optional(),
  input_ids: z
    .union([tokenIdsSchema, z.array(tokenIdsSchema)], "expected token ids, or a list of such lists")
    .optional(),
  sampling_params: z.record(z.string(), z.unknown(), "expected one object, for all prompts").default({}),
  rid: z.string().min(1).max(256).optional(),
  stream: common.stream,
  return_logprob: z.boolean().default(false),
  top_logprobs_num: z.int().min(0).max(maxTopLogprobs).default(0),
  return_text_in_logprobs: z.boolean().default(false),
  logprobs_mode: z.enum(["raw", "processed"]).optional(),
  service_tier: common.service_tier,
  logprob_start_len: only(-1),
  return_routed_experts: only(false),
  return_hidden_states: only(false),
});

export interface GenerateRequest extends WorkRequest {
  /** The answer is a list, with an entry for each sample of each prompt. */
  isBatch: boolean;
  namesTokens: boolean;
}

/** SGLang's /generate. */
export function readGenerate(model: TextModel, body: unknown, config: GatewayConfig): GenerateRequest {
  const request = parseBody(schema, body);
  const given = request.text ?? request.input_ids;
  if (given === undefined || (request.text !== undefined && request.input_ids)) {
    throw invalid("input_ids", "give either text or input_ids");
  }
  const {
    max_new_tokens,
    min_new_tokens,
    sampling_seed,
    no_stop_trim,
    spaces_between_special_tokens: _,
    ...same
  } = parseBody(samplingSchema, request.sampling_params);
  const isList = isPromptList(given);
  const prompts = isList ? given : [given];
  checkSequences(prompts.length, samplesOf(same), config);
  const temperature = same.temperature ?? model.samplingDefaults.temperature ?? 1;
  // SGLang's clients expect logprobs after temperature.
  const scaled = request.return_logprob && temperature !== 0 && temperature !== 1;
  return {
    parameters: {
      ...commonSchema.parse({}),
      ...same,
      max_tokens: max_new_tokens,
      min_tokens: min_new_tokens,
      seed: sampling_seed,
      include_stop_str_in_output: no_stop_trim,
      logprobs_mode: request.logprobs_mode ?? (scaled ? "processed" : "raw"),
      stream: request.stream,
      service_tier: request.service_tier,
      request_id: request.rid,
    },
    prompts: prompts.map((one) => promptTokenIds(model, one)),
    defaultMaxTokens: 128,
    topLogprobs: request.return_logprob ? request.top_logprobs_num : undefined,
    continuesPrompt: true,
    isBatch: isList || (same.n ?? 1) > 1,
    namesTokens: request.return_text_in_logprobs,
  };
}
