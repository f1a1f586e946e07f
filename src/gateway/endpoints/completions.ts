import { z } from "zod";
import type { TextModel } from "../../model/tokenizer/text-model.js";
import type { GatewayConfig } from "../../protocol/gateway-config.js";
import { at } from "../../support/collections.js";
import { invalidValue } from "../errors.js";
import type { ChoiceDelta } from "../output-processor.js";
import { continuedChunks, continueFromSchema } from "./continue-from.js";
import {
  checkSequences,
  checkTokenIds,
  commonSchema,
  type EndpointFormat,
  encodePrompt,
  finiteLogprob,
  isPromptList,
  jsonField,
  maxTopLogprobs,
  onlyValue,
  parseBody,
  type RequestParams,
  sampleCountOf,
  type TokenizedRequest,
  tokenIdsSchema,
  tokenName,
} from "./protocol.js";

const promptError = "expected text, token ids, or a list of either";
export const promptSchema = z.union([z.string(), tokenIdsSchema], "expected text or token ids");

const schema = commonSchema.extend({
  prompt: z.union([promptSchema, z.custom<(string | number[])[]>(isPromptList)], promptError),
  logprobs: z.int().min(0).max(maxTopLogprobs).optional(),
  echo: z.boolean().default(false),
  continue_from: continueFromSchema.optional(),
  suffix: onlyValue(""),
});

export function promptTokenIds(model: TextModel, prompt: string | number[], addSpecialTokens = true): number[] {
  return typeof prompt === "string"
    ? encodePrompt(model, prompt, addSpecialTokens, "prompt")
    : checkTokenIds(model, prompt, "prompt");
}

export interface CompletionRequest extends TokenizedRequest {
  /** With `echo`, the text of each prompt. */
  echoes?: string[];
}

export function parseCompletionRequest(model: TextModel, body: unknown, config: GatewayConfig): CompletionRequest {
  const { prompt, echo, continue_from: earlier, ...parameters } = parseBody(schema, body);
  if (echo && parameters.logprobs !== undefined) {
    throw invalidValue("echo", "echo with logprobs is not supported, since engines report no logprobs for a prompt");
  }
  const given = isPromptList(prompt) ? prompt : [prompt];
  checkSequences(given.length, sampleCountOf(parameters), config);
  const prompts = given.map((one) => promptTokenIds(model, one, parameters.add_special_tokens));
  const textOf = (one: string | number[]): string =>
    typeof one === "string" ? one : model.tokenizer.decode(one, { skipSpecialTokens: false });
  return {
    parameters,
    prompts,
    defaultMaxTokens: 16,
    topLogprobs: parameters.logprobs,
    continuesPrompt: true,
    continueFrom: earlier && continuedChunks(model, earlier, parameters, prompts.length),
    echoes: echo ? given.map(textOf) : undefined,
  };
}

export function completionFormat(
  model: TextModel,
  { parameters, prompts, topLogprobs, echoes }: CompletionRequest,
): EndpointFormat {
  return {
    idPrefix: "cmpl",
    object: "text_completion",
    chunkObject: "text_completion",
    choice: (delta, prompt, first) =>
      jsonField("text", first && echoes ? at(echoes, prompt) + delta.text : delta.text) +
      jsonField("logprobs", topLogprobs === undefined ? null : logprobsOf(model, parameters, delta)) +
      jsonField("prompt_token_ids", first && parameters.return_token_ids ? prompts[prompt] : undefined),
  };
}

function logprobsOf(model: TextModel, parameters: RequestParams, delta: ChoiceDelta): object {
  const name = (id: number): string => tokenName(model, parameters, id);
  return {
    tokens: delta.tokenIds.map(name),
    token_logprobs: delta.logprobs.map(finiteLogprob),
    top_logprobs: delta.tokenIds.map((drawn, index) => {
      // Parts of characters all have the same name; the likeliest keeps it, unless one of them was drawn.
      const top = new Map<string, number>();
      for (const [id, logprob] of delta.topLogprobs[index] ?? []) {
        if (!top.has(name(id))) top.set(name(id), finiteLogprob(logprob));
      }
      return Object.fromEntries(top.set(name(drawn), finiteLogprob(delta.logprobs[index])));
    }),
    text_offset: delta.textOffsets,
  };
}
