import type { TextModel } from "../../model/text/text-model.js";
import type { GatewayConfig } from "../../protocol/gateway-config.js";
import { ApiError, invalid } from "../api-error.js";
import type { Piece } from "../dispatch/sample.js";
import type { Delta } from "./choice.js";
import type { Parameters } from "./parameters.js";

/** More than real text averages. A prompt that would fill the context even so is counted before it is tokenised. */
const charactersPerToken = 6;
const sliceCharacters = 2 ** 14;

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

/** How an endpoint writes its answers. */
export interface Shape {
  idPrefix: string;
  object: string;
  chunkObject: string;
  /** The endpoint's own `field`s of a choice, which is `first` if nothing of it has been sent yet. */
  choice(delta: Delta, prompt: number, first: boolean): string;
  /** A chunk that opens each streamed choice. OpenAI's clients count logprobs twice if the first chunk has any. */
  greeting?: string;
  /** Its own `field`s of the response, or of a stream's first chunk. */
  opening?: string;
}

/** A later member of a JSON object. Joining these costs a fraction of building and serialising an object per token. */
export function field(name: string, value: unknown): string {
  if (value === undefined) return "";
  return `,"${name}":${value === null ? "null" : JSON.stringify(value)}`;
}

/** Comes before any prompt is tokenised. */
export function checkSequences(prompts: number, samples: number, { limits }: GatewayConfig): void {
  if (prompts * samples <= limits.sequencesPerRequest) return;
  const size = `${prompts} prompts × ${samples} samples`;
  throw invalid(
    samples > 1 ? "n" : "prompt",
    `a request may have ${limits.sequencesPerRequest} sequences, and this has ${size}`,
  );
}

export function encodePrompt(model: TextModel, text: string, addSpecialTokens: boolean, param: string): number[] {
  if (text.length > model.contextLength * charactersPerToken && isFarTooLong(model, text)) {
    const message = `the prompt has ${text.length} characters, and the context length is ${model.contextLength} tokens`;
    throw new ApiError(400, "context_length_exceeded", message, param);
  }
  return model.tokenizer.encode(text, { addSpecialTokens });
}

/** Stops at the slice that settles it. A cut adds a token or two, which the margin covers many times over. */
function isFarTooLong({ tokenizer, contextLength }: TextModel, text: string): boolean {
  let tokens = 0;
  for (let start = 0; start < text.length && tokens <= 1.25 * contextLength; start += sliceCharacters) {
    tokens += tokenizer.encode(text.slice(start, start + sliceCharacters), { addSpecialTokens: false }).length;
  }
  return tokens > 1.25 * contextLength;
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
