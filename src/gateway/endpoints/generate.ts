import type { Response } from "express";
import { z } from "zod";
import type { TextModel } from "../../model/tokenizer/text-model.js";
import type { GatewayConfig } from "../../protocol/gateway-config.js";
import { at } from "../../support/collections.js";
import type { GatewayContext } from "../context.js";
import { invalidValue } from "../errors.js";
import { appendDelta, type ChoiceDelta, emptyDelta, severalVersions } from "../output-processor.js";
import { finiteLogprob, ResponseWriter } from "../response-writer.js";
import { promptTokenIds } from "./completions.js";
import {
  checkSequences,
  commonSchema,
  isPromptList,
  maxTopLogprobs,
  onlyValue,
  parseBody,
  sampleCountOf,
  type TokenizedRequest,
  tokenIdsSchema,
} from "./protocol.js";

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
  logprob_start_len: onlyValue(-1),
  return_routed_experts: onlyValue(false),
  return_hidden_states: onlyValue(false),
});

export interface GenerateRequest extends TokenizedRequest {
  /** The response is a list, with an entry for each sample of each prompt. */
  isBatch: boolean;
  /** Logprobs come with each token's text. */
  namesTokens: boolean;
}

/** Parses a body of SGLang's /generate, and gives its parameters their OpenAI names. */
export function parseGenerateRequest(model: TextModel, body: unknown, config: GatewayConfig): GenerateRequest {
  const request = parseBody(schema, body);
  const given = request.text ?? request.input_ids;
  if (given === undefined || (request.text !== undefined && request.input_ids)) {
    throw invalidValue("input_ids", "give either text or input_ids");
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
  checkSequences(prompts.length, sampleCountOf(same), config);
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

/** Writes the response to /generate. As in SGLang, each event of a stream repeats all of its sample so far. */
export class GenerateResponseWriter extends ResponseWriter {
  private readonly samples: ChoiceDelta[] = [];

  constructor(
    private readonly id: string,
    private readonly request: GenerateRequest,
    private readonly model: TextModel,
    response: Response,
    context: GatewayContext,
  ) {
    super(request.parameters.stream, response, context);
  }

  add(index: number, delta: ChoiceDelta): void {
    this.samples[index] ??= emptyDelta();
    appendDelta(this.samples[index], delta);
    // A later event says all that this one would, so a slow reader is spared it.
    if (this.stream?.congested && !delta.finishReason) return;
    this.stream?.send(JSON.stringify(this.result(index)));
  }

  protected end(): void {
    if (this.stream) this.stream.end("[DONE]");
    else this.response.json(this.request.isBatch ? this.samples.map((_, index) => this.result(index)) : this.result(0));
  }

  private result(index: number): object {
    const { parameters, prompts, topLogprobs, isBatch, namesTokens } = this.request;
    const sample = at(this.samples, index);
    const { tokenIds, logprobs } = sample;
    const entry = (id: number, logprob: number | undefined): unknown[] => [
      finiteLogprob(logprob),
      id,
      namesTokens ? this.model.tokenizer.tokenText(id) : null,
    ];
    return {
      text: sample.text,
      output_ids: tokenIds,
      index: isBatch ? index : undefined,
      meta_info: {
        id: parameters.request_id ?? this.id,
        finish_reason: finishOf(sample),
        prompt_tokens: at(prompts, Math.floor(index / (parameters.n ?? 1))).length,
        completion_tokens: tokenIds.length,
        weight_version: sample.weightVersion,
        weight_versions: severalVersions(sample),
        output_token_logprobs:
          topLogprobs === undefined ? undefined : tokenIds.map((id, position) => entry(id, logprobs[position])),
        output_top_logprobs: topLogprobs ? sample.topLogprobs.map((top) => top.map((one) => entry(...one))) : undefined,
      },
    };
  }
}

function finishOf({ finishReason: type, stopReason, tokenIds }: ChoiceDelta): object | null {
  if (type === "stop") return { type, matched: stopReason ?? tokenIds.at(-1) };
  if (type === "length") return { type, length: tokenIds.length };
  return type ? { type, message: "Aborted" } : null;
}
