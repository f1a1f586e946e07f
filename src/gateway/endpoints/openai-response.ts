import type { Response } from "express";
import { at, sumOf } from "../../support/collections.js";
import type { GatewayContext } from "../context.js";
import type { ProcessedRequest, ResolvedParams } from "../input-processor.js";
import { appendDelta, type ChoiceDelta, emptyDelta, severalVersions } from "../output-processor.js";
import { ResponseWriter } from "../response-writer.js";
import { type EndpointFormat, jsonField, type TokenizedRequest } from "./protocol.js";

/** Writes an answer in OpenAI's shapes. */
export class OpenAiResponseWriter extends ResponseWriter {
  private readonly request: TokenizedRequest;
  private readonly plan: ResolvedParams;
  /** The choices that have begun. Without a stream, each holds all of its output. */
  private readonly choices: ChoiceDelta[] = [];
  private readonly promptTokens: number;
  /** By prompt. */
  private readonly cachedTokens = new Map<number, number>();
  private completionTokens = 0;
  private opened = false;
  /** The JSON that every chunk starts with, made once. */
  private readonly head: string;

  constructor(
    id: string,
    { request, resolved: plan }: ProcessedRequest,
    private readonly shape: EndpointFormat,
    response: Response,
    context: GatewayContext,
  ) {
    super(request.parameters.stream, response, context);
    const { config, clock } = context;
    const { parameters, prompts } = request;
    [this.request, this.plan] = [request, plan];
    this.promptTokens = sumOf(prompts, ({ length }) => length);
    this.head = JSON.stringify({
      id,
      object: parameters.stream ? shape.chunkObject : shape.object,
      created: Math.floor(clock.now() / 1000),
      model: config.service.name,
      service_tier: at(config.tiers, plan.tier).name,
    }).slice(0, -1);
  }

  add(index: number, delta: ChoiceDelta): void {
    const first = this.choices[index] === undefined;
    const { roleChunk: greeting } = this.shape;
    if (first && greeting) this.sendChunk(`{"index":${index}${greeting}}`);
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
      this.response.type("json").send(this.json(choices.join(), this.usage(), this.shape.topLevelFields));
    }
  }

  private sendChunk(choice: string): void {
    if (!this.stream) return;
    const { include_usage: wanted, continuous_usage_stats: always } = this.request.parameters.stream_options;
    const usage = wanted ? (always ? this.usage() : null) : undefined;
    const opening = this.opened ? undefined : this.shape.topLevelFields;
    this.opened = true;
    this.stream.send(this.json(choice, usage, opening));
  }

  private choice(index: number, delta: ChoiceDelta, first: boolean): string {
    const fields =
      this.shape.choice(delta, this.promptOf(index), first) +
      jsonField("finish_reason", delta.finishReason ?? null) +
      jsonField("stop_reason", delta.stopReason) +
      jsonField("token_ids", this.request.parameters.return_token_ids ? delta.tokenIds : undefined) +
      jsonField("weight_version", delta.weightVersion) +
      jsonField("weight_versions", severalVersions(delta));
    return `{"index":${index}${fields}}`;
  }

  private promptOf(index: number): number {
    return Math.floor(index / this.plan.sampleIndices.length);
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

  private json(choices: string, usage: object | null | undefined, opening = ""): string {
    return `${this.head},"choices":[${choices}]${jsonField("usage", usage)}${opening}}`;
  }
}
