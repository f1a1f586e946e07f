import type { TextModel } from "../../model/text/text-model.js";
import { ApiError, invalid } from "../api-error.js";
import type { Piece } from "../dispatch/sample.js";
import type { Delta } from "./choice.js";
import type { Parameters } from "./parameters.js";

/** Far more than any real text averages. Past it, a prompt is refused without the cost of tokenising it. */
const maxCharactersPerToken = 64;

/** A request for tokens, at any endpoint, tokenised. */
export interface WorkRequest {
  parameters: Parameters;
  prompts: number[][];
  /** The budget when neither the request nor the model gives one. Without it, the rest of the context. */
  defaultMaxTokens?: number;
  /** Alternatives to list beside each token; absent when no logprobs are wanted. */
  topLogprobs?: number;
  /** Whether the output is text that goes on from the prompt, and not a new message. */
  continuesPrompt: boolean;
  /** By choice, output that was made earlier. It is answered again, and generation goes on from its end. */
  earlier?: Piece[][];
}

/** A request at one of OpenAI's endpoints. */
export interface ApiRequest extends WorkRequest {
  shape: Shape;
}

/** How an endpoint writes its answers. */
export interface Shape {
  idPrefix: string;
  object: string;
  chunkObject: string;
  /** The endpoint's own fields of a choice, which is `first` if nothing of it has been sent yet. */
  choice(delta: Delta, prompt: number, first: boolean): object;
  /** A chunk that opens each streamed choice. OpenAI's clients count logprobs twice if the first chunk has any. */
  greeting?: object;
  /** Its own fields of the response, or of a stream's first chunk. */
  opening?: object;
}

export function encodePrompt(model: TextModel, text: string, addSpecialTokens: boolean, param: string): number[] {
  if (text.length > model.contextLength * maxCharactersPerToken) {
    const message = `the prompt has ${text.length} characters, and the context length is ${model.contextLength} tokens`;
    throw new ApiError(400, "context_length_exceeded", message, param);
  }
  return model.tokenizer.encode(text, { addSpecialTokens });
}

export function checkTokenIds(model: TextModel, ids: number[], param: string): number[] {
  const stray = ids.find((id) => !Number.isInteger(id) || id < 0 || id >= model.vocabSize);
  if (stray === undefined) return ids;
  throw invalid(param, `${param}: ${stray} is not a token id of this model, which has 0 to ${model.vocabSize - 1}`);
}

/** How a token is named in logprobs. */
export function tokenName(model: TextModel, parameters: Parameters, id: number): string {
  return parameters.return_tokens_as_token_ids ? `token_id:${id}` : model.tokenizer.tokenText(id);
}

/** JSON has no −∞, so OpenAI writes this for a token that cannot be drawn. */
export function finite(logprob: number | undefined): number {
  return Number.isFinite(logprob) ? Number(logprob) : -9999;
}
