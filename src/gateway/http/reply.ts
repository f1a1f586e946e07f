import type { Response } from "express";
import { at, sumOf } from "../../support/collections.js";
import type { GatewayContext } from "../context.js";
import { type Delta, emptyDelta, extend, severalVersions } from "../openai/choice.js";
import type { Plan } from "../openai/plan.js";
import { field, type Shape, type WorkRequest } from "../openai/request.js";
import type { Planned } from "../reading/readers.js";
import { Answer } from "./answer.js";

/** Writes an answer in OpenAI's shapes. */
export class Reply extends Answer {
  private readonly request: WorkRequest;
  private readonly plan: Plan;
  /** The choices that have begun. Without a stream, each holds all of its output. */
  private readonly choices: Delta[] = [];
  private readonly promptTokens: number;
  /** By prompt. */
  private readonly cachedTokens = new Map<number, number>();
  private completionTokens = 0;
  private opened = false;
  /** The JSON that every chunk starts with, made once. */
  private readonly head: string;

  constructor(
    id: string,
    { request, plan }: Planned,
    private readonly shape: Shape,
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

  add(index: number, delta: Delta): void {
    const first = this.choices[index] === undefined;
    const { greeting } = this.shape;
    if (first && greeting) this.sendChunk(`{"index":${index}${greeting}}`);
    this.choices[index] ??= emptyDelta();
    if (delta.cachedTokens !== undefined) this.cachedTokens.set(this.promptOf(index), delta.cachedTokens);
    this.completionTokens += delta.tokenIds.length;
    if (this.stream) this.sendChunk(this.choice(index, delta, first));
    else extend(this.choices[index], delta);
  }

  protected end(): void {
    if (this.stream) {
      const { include_usage: wanted } = this.request.parameters.stream_options;
      if (wanted) this.stream.send(this.json("", this.usage()));
      this.stream.end("[DONE]");
    } else {
      const choices = this.choices.map((whole, index) => this.choice(index, whole, true));
      this.response.type("json").send(this.json(choices.join(), this.usage(), this.shape.opening));
    }
  }

  private sendChunk(choice: string): void {
    if (!this.stream) return;
    const { include_usage: wanted, continuous_usage_stats: always } = this.request.parameters.stream_options;
    const usage = wanted ? (always ? this.usage() : null) : undefined;
    const opening = this.opened ? undefined : this.shape.opening;
    this.opened = true;
    this.stream.send(this.json(choice, usage, opening));
  }

  private choice(index: number, delta: Delta, first: boolean): string {
    const fields =
      this.shape.choice(delta, this.promptOf(index), first) +
      field("finish_reason", delta.finishReason ?? null) +
      field("stop_reason", delta.stopReason) +
      field("token_ids", this.request.parameters.return_token_ids ? delta.tokenIds : undefined) +
      field("weight_version", delta.weightVersion) +
      field("weight_versions", severalVersions(delta));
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
    return `${this.head},"choices":[${choices}]${field("usage", usage)}${opening}}`;
  }
}
