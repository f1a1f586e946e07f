import { z } from "zod";
import type { TextModel } from "../../model/text/text-model.js";
import { conversationSchema, conversationTokenIds } from "./chat.js";
import { promptSchema, promptTokenIds } from "./completions.js";
import { parseBody } from "./parameters.js";

const textSchema = z.object({ prompt: promptSchema, add_special_tokens: z.boolean().optional() });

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
