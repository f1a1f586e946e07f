import { z } from "zod";
import type { TextModel } from "../../model/tokenizer/text-model.js";
import { conversationSchema, conversationTokenIds } from "./chat.js";
import { promptSchema, promptTokenIds } from "./completions.js";
import { checkTokenIds, parseBody, tokenIdsSchema } from "./protocol.js";

const textSchema = z.object({ prompt: promptSchema, add_special_tokens: z.boolean().optional() });
const tokensSchema = z.object({ tokens: tokenIdsSchema });

/** vLLM's /tokenize: the ids that a `prompt` or `messages` would be given to the model as. */
export function tokenize(model: TextModel, body: unknown): { count: number; max_model_len: number; tokens: number[] } {
  let tokens: number[];
  if (typeof body === "object" && body !== null && "messages" in body) {
    tokens = conversationTokenIds(model, parseBody(conversationSchema, body));
  } else {
    const { prompt, add_special_tokens } = parseBody(textSchema, body);
    tokens = promptTokenIds(model, prompt, add_special_tokens);
  }
  return { count: tokens.length, max_model_len: model.contextLength, tokens };
}

/** vLLM's /detokenize, with which its load generator trims prompts to the length that it wants. */
export function detokenize(model: TextModel, body: unknown): { prompt: string } {
  const tokens = checkTokenIds(model, parseBody(tokensSchema, body).tokens, "tokens");
  return { prompt: model.tokenizer.decode(tokens, { skipSpecialTokens: false }) };
}
