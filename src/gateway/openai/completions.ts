import { z } from "zod";
import type { TextModel } from "../../model/text/text-model.js";
import { at } from "../../support/collections.js";
import { invalid } from "../api-error.js";
import type { Delta } from "./choice.js";
import { earlierPieces, earlierSchema } from "./earlier.js";
import { commonSchema, maxTopLogprobs, only, type Parameters, parseBody } from "./parameters.js";
import { type ApiRequest, checkTokenIds, encodePrompt, finite, tokenName } from "./request.js";

const tokenIds = z.array(z.number());
const promptError = "expected text, token ids, or a list of either";
export const promptSchema = z.union([z.string(), tokenIds], "expected text or token ids");

const schema = commonSchema.extend({
  prompt: z.union([promptSchema, z.array(promptSchema)], promptError),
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

export function readCompletion(model: TextModel, body: unknown): ApiRequest {
  const parameters = parseBody(schema, body);
  const { prompt, echo, logprobs } = parameters;
  if (echo && logprobs !== undefined) {
    throw invalid("echo", "echo with logprobs is not supported, since engines report no logprobs for a prompt");
  }
  const isBatch = Array.isArray(prompt) && prompt.length > 0 && typeof prompt[0] !== "number";
  const given = (isBatch ? prompt : [prompt]) as (string | number[])[];
  const prompts = given.map((one) => promptTokenIds(model, one, parameters.add_special_tokens));
  const echoed = (index: number): string => {
    const one = at(given, index);
    return typeof one === "string" ? one : model.tokenizer.decode(one, { skipSpecialTokens: false });
  };
  return {
    parameters,
    prompts,
    defaultMaxTokens: 16,
    topLogprobs: logprobs,
    continuesPrompt: true,
    earlier: parameters.continue_from && earlierPieces(model, parameters.continue_from, parameters, prompts.length),
    shape: {
      idPrefix: "cmpl",
      object: "text_completion",
      chunkObject: "text_completion",
      choice: (delta, index, first) => ({
        text: first && echo ? echoed(index) + delta.text : delta.text,
        logprobs: logprobs === undefined ? null : logprobsOf(model, parameters, delta),
        prompt_token_ids: first && parameters.return_token_ids ? prompts[index] : undefined,
      }),
    },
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
