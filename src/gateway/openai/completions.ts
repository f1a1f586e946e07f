import { z } from "zod";
import type { TextModel } from "../../model/text/text-model.js";
import type { GatewayConfig } from "../../protocol/gateway-config.js";
import { at } from "../../support/collections.js";
import { invalid } from "../api-error.js";
import type { Delta } from "./choice.js";
import { earlierPieces, earlierSchema } from "./earlier.js";
import {
  commonSchema,
  isPromptList,
  maxTopLogprobs,
  only,
  type Parameters,
  parseBody,
  samplesOf,
  tokenIdsSchema,
} from "./parameters.js";
import {
  checkSequences,
  checkTokenIds,
  encodePrompt,
  field,
  finite,
  type Shape,
  tokenName,
  type WorkRequest,
} from "./request.js";

const promptError = "expected text, token ids, or a list of either";
export const promptSchema = z.union([z.string(), tokenIdsSchema], "expected text or token ids");

const schema = commonSchema.extend({
  prompt: z.union([promptSchema, z.custom<(string | number[])[]>(isPromptList)], promptError),
  logprobs: z.int().min(0).max(maxTopLogprobs).optional(),
  echo: z.boolean().default(false),
  continue_from: earlierSchema.optional(),
  suffix: only(""),
});

export function promptTokenIds(model: TextModel, prompt: string | number[], addSpecialTokens = true): number[] {
  return typeof prompt === "string"
    ? encodePrompt(model, prompt, addSpecialTokens, "prompt")
    : checkTokenIds(model, prompt, "prompt");
}

export interface CompletionRequest extends WorkRequest {
  /** With `echo`, the text of each prompt. */
  echoes?: string[];
}

export function readCompletion(model: TextModel, body: unknown, config: GatewayConfig): CompletionRequest {
  const { prompt, echo, continue_from: earlier, ...parameters } = parseBody(schema, body);
  if (echo && parameters.logprobs !== undefined) {
    throw invalid("echo", "echo with logprobs is not supported, since engines report no logprobs for a prompt");
  }
  const given = isPromptList(prompt) ? prompt : [prompt];
  checkSequences(given.length, samplesOf(parameters), config);
  const prompts = given.map((one) => promptTokenIds(model, one, parameters.add_special_tokens));
  const textOf = (one: string | number[]): string =>
    typeof one === "string" ? one : model.tokenizer.decode(one, { skipSpecialTokens: false });
  return {
    parameters,
    prompts,
    defaultMaxTokens: 16,
    topLogprobs: parameters.logprobs,
    continuesPrompt: true,
    earlier: earlier && earlierPieces(model, earlier, parameters, prompts.length),
    echoes: echo ? given.map(textOf) : undefined,
  };
}

export function completionShape(
  model: TextModel,
  { parameters, prompts, topLogprobs, echoes }: CompletionRequest,
): Shape {
  return {
    idPrefix: "cmpl",
    object: "text_completion",
    chunkObject: "text_completion",
    choice: (delta, prompt, first) =>
      field("text", first && echoes ? at(echoes, prompt) + delta.text : delta.text) +
      field("logprobs", topLogprobs === undefined ? null : logprobsOf(model, parameters, delta)) +
      field("prompt_token_ids", first && parameters.return_token_ids ? prompts[prompt] : undefined),
  };
}

function logprobsOf(model: TextModel, parameters: Parameters, delta: Delta): object {
  const name = (id: number): string => tokenName(model, parameters, id);
  return {
    tokens: delta.tokenIds.map(name),
    token_logprobs: delta.logprobs.map(finite),
    top_logprobs: delta.tokenIds.map((drawn, index) => {
      // Parts of characters all have the same name; the likeliest keeps it, unless one of them was drawn.
      const top = new Map<string, number>();
      for (const [id, logprob] of delta.topLogprobs[index] ?? []) {
        if (!top.has(name(id))) top.set(name(id), finite(logprob));
      }
      return Object.fromEntries(top.set(name(drawn), finite(delta.logprobs[index])));
    }),
    text_offset: delta.textOffsets,
  };
}
