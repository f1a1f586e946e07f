import { z } from "zod";
import type { TextModel } from "../../model/tokenizer/text-model.js";
import type { GatewayConfig } from "../../protocol/gateway-config.js";
import { messageOf } from "../../support/errors.js";
import { invalidValue } from "../errors.js";
import type { ChoiceDelta } from "../output-processor.js";
import { finiteLogprob } from "../response-writer.js";
import { type EndpointFormat, jsonField, tokenName } from "./openai-response.js";
import {
  checkSequences,
  commonSchema,
  encodePrompt,
  maxTopLogprobs,
  onlyValue,
  parseBody,
  type RequestParams,
  sampleCountOf,
  type TokenizedRequest,
} from "./protocol.js";

const part = z.object({ type: z.literal("text", 'only parts of type "text" are supported'), text: z.string() });

const message = z.looseObject({
  role: z.string().min(1),
  content: z
    .preprocess(
      (content) => (typeof content === "string" ? [{ type: "text", text: content }] : (content ?? [])),
      z.array(part, "expected text or a list of parts").default([]),
    )
    .transform((parts) => parts.map(({ text }) => text).join("\n")),
});

/** The parameters that decide a conversation's tokens. /tokenize takes them too. */
export const conversationSchema = z.object({
  messages: z.array(message).min(1),
  chat_template_kwargs: z.record(z.string(), z.unknown()).optional(),
  add_generation_prompt: z.boolean().default(true),
  add_special_tokens: z.boolean().default(false),
  tools: z.array(z.unknown()).optional(),
});

const schema = commonSchema.extend({
  ...conversationSchema.shape,
  logprobs: z.boolean().default(false),
  top_logprobs: z.int().min(0).max(maxTopLogprobs).default(0),
  tool_choice: z.enum(["none", "auto"], 'only "none" is supported').optional(),
  parallel_tool_calls: z.unknown().optional(),
  modalities: z.array(z.literal("text", 'only "text" is supported')).optional(),
  continue_final_message: onlyValue(false),
  echo: onlyValue(false),
});

export function conversationTokenIds(model: TextModel, conversation: z.output<typeof conversationSchema>): number[] {
  if (!model.chatTemplate) throw invalidValue("messages", "this model has no chat template; send a prompt instead");
  let text: string;
  try {
    // Open models' templates know the developer role by its older name.
    const messages = conversation.messages.map((one) => (one.role === "developer" ? { ...one, role: "system" } : one));
    text = model.chatTemplate.render(messages, {
      addGenerationPrompt: conversation.add_generation_prompt,
      kwargs: conversation.chat_template_kwargs,
      tools: conversation.tools?.length ? conversation.tools : undefined,
    });
  } catch (error) {
    throw invalidValue("messages", messageOf(error));
  }
  return encodePrompt(model, text, conversation.add_special_tokens, "messages");
}

/** Parses a body of /v1/chat/completions, and renders its messages with the model's chat template. */
export function parseChatRequest(model: TextModel, body: unknown, config: GatewayConfig): TokenizedRequest {
  const parameters = parseBody(schema, body);
  if (parameters.tools?.length && parameters.tool_choice !== "none") {
    throw invalidValue(
      "tools",
      'tool calls are not parsed; with tool_choice "none", tools still reach the chat template',
    );
  }
  if (parameters.top_logprobs > 0 && !parameters.logprobs) {
    throw invalidValue("top_logprobs", "top_logprobs needs logprobs to be true");
  }
  checkSequences(1, sampleCountOf(parameters), config);
  // The conversation is not kept for as long as the request is open.
  const { messages: _messages, tools: _tools, ...kept } = parameters;
  return {
    parameters: kept,
    prompts: [conversationTokenIds(model, parameters)],
    topLogprobs: parameters.logprobs ? parameters.top_logprobs : undefined,
    continuesPrompt: false,
  };
}

const roleChunk =
  jsonField("delta", { role: "assistant", content: "" }) +
  jsonField("logprobs", null) +
  jsonField("finish_reason", null);

export function chatFormat(model: TextModel, { parameters, prompts, topLogprobs }: TokenizedRequest): EndpointFormat {
  return {
    idPrefix: "chatcmpl",
    object: "chat.completion",
    chunkObject: "chat.completion.chunk",
    topLevelFields: jsonField("prompt_token_ids", parameters.return_token_ids ? prompts[0] : undefined),
    roleChunk,
    choice: (delta) =>
      (parameters.stream
        ? jsonField("delta", { content: delta.text })
        : jsonField("message", { role: "assistant", content: delta.text, refusal: null })) +
      jsonField("logprobs", topLogprobs === undefined ? null : logprobsOf(model, parameters, delta)),
  };
}

function logprobsOf(model: TextModel, parameters: RequestParams, delta: ChoiceDelta): object {
  const describe = (id: number, logprob: number | undefined): object => ({
    token: tokenName(model, parameters, id),
    logprob: finiteLogprob(logprob),
    bytes: [...model.tokenizer.tokenBytes(id)],
  });
  const content = delta.tokenIds.map((id, index) => ({
    ...describe(id, delta.logprobs[index]),
    top_logprobs: (delta.topLogprobs[index] ?? []).map(([other, logprob]) => describe(other, logprob)),
  }));
  return { content, refusal: null };
}
