import type { Response } from "express";
import type { TextModel } from "../../model/text/text-model.js";
import { at } from "../../support/collections.js";
import type { GatewayContext } from "../context.js";
import { Answer } from "../http/answer.js";
import { type Delta, emptyDelta, extend, severalVersions } from "../openai/choice.js";
import { finite } from "../openai/request.js";
import type { GenerateRequest } from "./request.js";

/** Writes an answer to /generate. As in SGLang, each event of a stream repeats all of its sample so far. */
export class GenerateReply extends Answer {
  private readonly samples: Delta[] = [];

  constructor(
    private readonly id: string,
    private readonly request: GenerateRequest,
    private readonly model: TextModel,
    response: Response,
    context: GatewayContext,
  ) {
    super(request.parameters.stream, response, context);
  }

  add(index: number, delta: Delta): void {
    this.samples[index] ??= emptyDelta();
    extend(this.samples[index], delta);
    // A later event says all that this one would, so a slow reader is spared it.
    if (this.stream?.congested && !delta.finishReason) return;
    this.stream?.send(JSON.stringify(this.result(index)));
  }

  protected end(): void {
    if (this.stream) this.stream.end("[DONE]");
    else this.response.json(this.request.isBatch ? this.samples.map((_, index) => this.result(index)) : this.result(0));
  }

  private result(index: number): object {
    const { parameters, prompts, topLogprobs, isBatch, namesTokens } = this.request;
    const sample = at(this.samples, index);
    const { tokenIds, logprobs } = sample;
    const entry = (id: number, logprob: number | undefined): unknown[] => [
      finite(logprob),
      id,
      namesTokens ? this.model.tokenizer.tokenText(id) : null,
    ];
    return {
      text: sample.text,
      output_ids: tokenIds,
      index: isBatch ? index : undefined,
      meta_info: {
        id: parameters.request_id ?? this.id,
        finish_reason: finishOf(sample),
        prompt_tokens: at(prompts, Math.floor(index / (parameters.n ?? 1))).length,
        completion_tokens: tokenIds.length,
        weight_version: sample.weightVersion,
        weight_versions: severalVersions(sample),
        output_token_logprobs:
          topLogprobs === undefined ? undefined : tokenIds.map((id, position) => entry(id, logprobs[position])),
        output_top_logprobs: topLogprobs ? sample.topLogprobs.map((top) => top.map((one) => entry(...one))) : undefined,
      },
    };
  }
}

function finishOf({ finishReason: type, stopReason, tokenIds }: Delta): object | null {
  if (type === "stop") return { type, matched: stopReason ?? tokenIds.at(-1) };
  if (type === "length") return { type, length: tokenIds.length };
  return type ? { type, message: "Aborted" } : null;
}
