import { z } from "zod";
import type { TextModel } from "../../model/text/text-model.js";
import type { GatewayConfig } from "../../protocol/gateway-config.js";
import { messageOf } from "../../support/errors.js";
import { invalid } from "../api-error.js";
import type { Delta } from "./choice.js";
import { commonSchema, maxTopLogprobs, only, type Parameters, parseBody, samplesOf } from "./parameters.js";
import { checkSequences, encodePrompt, field, finite, type Shape, tokenName, type WorkRequest } from "./request.js";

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

/** All that decides a conversation's tokens. */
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
  continue_final_message: only(false),
  echo: only(false),
});

export function conversationTokenIds(model: TextModel, conversation: z.output<typeof conversationSchema>): number[] {
  if (!model.chatTemplate) throw invalid("messages", "this model has no chat template; send a prompt instead");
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
    throw invalid("messages", messageOf(error));
  }
  return encodePrompt(model, text, conversation.add_special_tokens, "messages");
}

export function readChat(model: TextModel, body: unknown, config: GatewayConfig): WorkRequest {
  const parameters = parseBody(schema, body);
  if (parameters.tools?.length && parameters.tool_choice !== "none") {
    throw invalid("tools", 'tool calls are not parsed; with tool_choice "none", tools still reach the chat template');
  }
  if (parameters.top_logprobs > 0 && !parameters.logprobs) {
    throw invalid("top_logprobs", "top_logprobs needs logprobs to be true");
  }
  checkSequences(1, samplesOf(parameters), config);
  // The conversation is not kept for as long as the request is open.
  const { messages: _messages, tools: _tools, ...kept } = parameters;
  return {
    parameters: kept,
    prompts: [conversationTokenIds(model, parameters)],
    topLogprobs: parameters.logprobs ? parameters.top_logprobs : undefined,
    continuesPrompt: false,
  };
}

const greeting =
  field("delta", { role: "assistant", content: "" }) + field("logprobs", null) + field("finish_reason", null);

export function chatShape(model: TextModel, { parameters, prompts, topLogprobs }: WorkRequest): Shape {
  return {
    idPrefix: "chatcmpl",
    object: "chat.completion",
    chunkObject: "chat.completion.chunk",
    opening: field("prompt_token_ids", parameters.return_token_ids ? prompts[0] : undefined),
    greeting,
    choice: (delta) =>
      (parameters.stream
        ? field("delta", { content: delta.text })
        : field("message", { role: "assistant", content: delta.text, refusal: null })) +
      field("logprobs", topLogprobs === undefined ? null : logprobsOf(model, parameters, delta)),
  };
}

function logprobsOf(model: TextModel, parameters: Parameters, delta: Delta): object {
  const describe = (id: number, logprob: number | undefined): object => ({
    token: tokenName(model, parameters, id),
    logprob: finite(logprob),
    bytes: [...model.tokenizer.tokenBytes(id)],
  });
  const content = delta.tokenIds.map((id, index) => ({
    ...describe(id, delta.logprobs[index]),
    top_logprobs: (delta.topLogprobs[index] ?? []).map(([other, logprob]) => describe(other, logprob)),
  }));
  return { content, refusal: null };
}
