import { z } from "zod";
import type { TextModel } from "../../model/tokenizer/text-model.js";
import { weightsRefSchema } from "../../protocol/controls.js";
import type { GatewayConfig } from "../../protocol/gateway-config.js";
import { at } from "../../support/collections.js";
import { invalidValue } from "../errors.js";
import type { ChoiceDelta } from "../output-processor.js";
import { finiteLogprob } from "../response-writer.js";
import type { OutputChunk } from "../router/sequence-group.js";
import { type EndpointFormat, jsonField, tokenName } from "./openai-response.js";
import {
  checkSequences,
  checkTokenIds,
  commonSchema,
  encodePrompt,
  isPromptList,
  maxTopLogprobs,
  onlyValue,
  parseBody,
  type RequestParams,
  sampleCountOf,
  type TokenizedRequest,
  tokenIdsSchema,
} from "./protocol.js";

const promptError = "expected text, token ids, or a list of either";
export const promptSchema = z.union([z.string(), tokenIdsSchema], "expected text or token ids");

const chunkSchema = z
  .strictObject({
    token_ids: z.array(z.number()),
    logprobs: z.array(z.number()),
    weight_version: weightsRefSchema.shape.version,
  })
  .refine(({ token_ids, logprobs }) => token_ids.length === logprobs.length, "expected one logprob for each token");

/** For each choice, the chunks of output that an earlier request made. */
const continueFromSchema = z.array(z.array(chunkSchema));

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

/** Parses a body of /v1/completions, and tokenises its prompts. */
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

/** Checks `continue_from`, and gives the output that each choice already has. */
function continuedChunks(
  model: TextModel,
  given: z.output<typeof continueFromSchema>,
  parameters: RequestParams & { logprobs?: number },
  prompts: number,
): OutputChunk[][] {
  const param = "continue_from";
  const choices = prompts * sampleCountOf(parameters);
  const budget = parameters.max_completion_tokens ?? parameters.max_tokens ?? 0;
  if (given.length !== choices)
    throw invalidValue(param, `${param} has ${given.length} entries for ${choices} choices`);
  if (parameters.logprobs) throw invalidValue(param, `${param} has no alternatives to list, so logprobs must be 0`);
  return given.map((chunks) => {
    let length = 0;
    return chunks.map(({ token_ids, logprobs, weight_version: weightVersion }) => {
      const offset = length;
      length += token_ids.length;
      if (length > budget)
        throw invalidValue("max_tokens", `max_tokens must be given, and cover the tokens of ${param}`);
      return { offset, tokenIds: checkTokenIds(model, token_ids, param), logprobs, weightVersion };
    });
  });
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
