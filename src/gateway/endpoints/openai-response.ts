import type { Response } from "express";
import type { TextModel } from "../../model/tokenizer/text-model.js";
import { at, sumOf } from "../../support/collections.js";
import type { GatewayContext } from "../context.js";
import { appendDelta, type ChoiceDelta, emptyDelta, severalVersions } from "../output-processor.js";
import { ResponseWriter } from "../response-writer.js";
import type { ProcessedRequest, RequestParams, ResolvedParams, TokenizedRequest } from "./protocol.js";

/** What differs between the responses of completions and of chat. */
export interface EndpointFormat {
  idPrefix: string;
  object: string;
  chunkObject: string;
  /** The endpoint's own `jsonField`s of a choice, which is `first` if nothing of it has been sent yet. */
  choice(delta: ChoiceDelta, prompt: number, first: boolean): string;
  /** A chunk that opens each streamed choice. OpenAI's clients count logprobs twice if the first chunk has any. */
  roleChunk?: string;
  /** The endpoint's own `jsonField`s of the response, or of a stream's first chunk. */
  topLevelFields?: string;
}

/** Writes the response to /v1/completions or /v1/chat/completions. */
export class OpenAiResponseWriter extends ResponseWriter {
  private readonly request: TokenizedRequest;
  private readonly resolved: ResolvedParams;
  /** The choices that have begun. Without a stream, each holds all of its output. */
  private readonly choices: ChoiceDelta[] = [];
  private readonly promptTokens: number;
  /** By prompt. */
  private readonly cachedTokens = new Map<number, number>();
  private completionTokens = 0;
  private sentFirstChunk = false;
  /** The JSON that every chunk starts with, made once. */
  private readonly head: string;

  constructor(
    id: string,
    { request, resolved }: ProcessedRequest,
    private readonly format: EndpointFormat,
    response: Response,
    context: GatewayContext,
  ) {
    super(request.parameters.stream, response, context);
    const { config, clock } = context;
    const { parameters, prompts } = request;
    [this.request, this.resolved] = [request, resolved];
    this.promptTokens = sumOf(prompts, ({ length }) => length);
    this.head = JSON.stringify({
      id,
      object: parameters.stream ? format.chunkObject : format.object,
      created: Math.floor(clock.now() / 1000),
      model: config.service.name,
      service_tier: at(config.tiers, resolved.tier).name,
    }).slice(0, -1);
  }

  add(index: number, delta: ChoiceDelta): void {
    const first = this.choices[index] === undefined;
    const { roleChunk } = this.format;
    if (first && roleChunk) this.sendChunk(`{"index":${index}${roleChunk}}`);
    this.choices[index] ??= emptyDelta();
    if (delta.cachedTokens !== undefined) this.cachedTokens.set(this.promptOf(index), delta.cachedTokens);
    this.completionTokens += delta.tokenIds.length;
    if (this.stream) this.sendChunk(this.choice(index, delta, first));
    else appendDelta(this.choices[index], delta);
  }

  protected end(): void {
    if (this.stream) {
      const { include_usage: wanted } = this.request.parameters.stream_options;
      if (wanted) this.stream.send(this.json("", this.usage()));
      this.stream.end("[DONE]");
    } else {
      const choices = this.choices.map((whole, index) => this.choice(index, whole, true));
      this.response.type("json").send(this.json(choices.join(), this.usage(), this.format.topLevelFields));
    }
  }

  private sendChunk(choice: string): void {
    if (!this.stream) return;
    const { include_usage: wanted, continuous_usage_stats: always } = this.request.parameters.stream_options;
    const usage = wanted ? (always ? this.usage() : null) : undefined;
    const topLevelFields = this.sentFirstChunk ? undefined : this.format.topLevelFields;
    this.sentFirstChunk = true;
    this.stream.send(this.json(choice, usage, topLevelFields));
  }

  private choice(index: number, delta: ChoiceDelta, first: boolean): string {
    const fields =
      this.format.choice(delta, this.promptOf(index), first) +
      jsonField("finish_reason", delta.finishReason ?? null) +
      jsonField("stop_reason", delta.stopReason) +
      jsonField("token_ids", this.request.parameters.return_token_ids ? delta.tokenIds : undefined) +
      jsonField("weight_version", delta.weightVersion) +
      jsonField("weight_versions", severalVersions(delta));
    return `{"index":${index}${fields}}`;
  }

  private promptOf(index: number): number {
    return Math.floor(index / this.resolved.sampleIndices.length);
  }

  private usage(): object {
    const { cachedTokens } = this;
    return {
      prompt_tokens: this.promptTokens,
      completion_tokens: this.completionTokens,
      total_tokens: this.promptTokens + this.completionTokens,
      prompt_tokens_details:
        cachedTokens.size > 0 ? { cached_tokens: sumOf(cachedTokens.values(), Number) } : undefined,
    };
  }

  private json(choices: string, usage: object | null | undefined, topLevelFields = ""): string {
    return `${this.head},"choices":[${choices}]${jsonField("usage", usage)}${topLevelFields}}`;
  }
}

/** A JSON member with its leading comma. Joining these costs a fraction of serialising an object for each token. */
export function jsonField(name: string, value: unknown): string {
  if (value === undefined) return "";
  return `,"${name}":${value === null ? "null" : JSON.stringify(value)}`;
}

/** The name of a token in logprobs. */
export function tokenName(model: TextModel, parameters: RequestParams, id: number): string {
  return parameters.return_tokens_as_token_ids ? `token_id:${id}` : model.tokenizer.tokenText(id);
}
