import { createHash } from "node:crypto";
import type { TextModel } from "../../model/text/text-model.js";
import type { GatewayConfig, Tier } from "../../protocol/gateway-config.js";
import type { Sampling } from "../../protocol/generation.js";
import { range } from "../../support/collections.js";
import { ApiError, invalid, tooLong } from "../api-error.js";
import { checkTokenIds, type WorkRequest } from "./request.js";

/** The work that a request asks for, checked against the model and the limits. */
export interface Plan {
  tier: number;
  sampleIndices: number[];
  /** Without a seed. `maxTokens` may be more than a prompt leaves room for, if the request is `openEnded`. */
  sampling: Omit<Sampling, "seed">;
  openEnded: boolean;
  /** The same for two requests that make the same tokens, whichever of their samples they ask for. */
  fingerprint: string;
}

export function checkModelName(config: GatewayConfig, name: string | undefined): void {
  if (name === undefined || name === config.service.name) return;
  const message = `there is no model "${name.slice(0, 256)}"; this service's is "${config.service.name}"`;
  throw new ApiError(404, "model_not_found", message, "model");
}

export function planRequest(request: WorkRequest, model: TextModel, config: GatewayConfig): Plan {
  const { parameters, prompts } = request;
  checkModelName(config, parameters.model);
  const budget = parameters.max_completion_tokens ?? parameters.max_tokens;
  const limit = budget ?? model.samplingDefaults.maxTokens ?? request.defaultMaxTokens;
  const sampling = samplingOf(request, model, limit ?? model.contextLength);
  if (sampling.minTokens > sampling.maxTokens) throw invalid("min_tokens", "min_tokens is more than max_tokens");
  for (const { length } of prompts) {
    const needed = budget ?? Math.max(1, sampling.minTokens);
    if (length === 0) throw invalid("prompt", "the prompt has no tokens");
    if (length + needed > model.contextLength) throw tooLong(length, needed, model.contextLength, "the context length");
  }
  // The engine's length may change between a request and its retry.
  const maxTokens = limit ?? model.declaredLength;
  const decisive = [prompts, { ...sampling, maxTokens }, parameters.seed, parameters.stop];
  return {
    tier: tierOf(config.tiers, parameters.service_tier),
    sampleIndices: sampleIndicesOf(request),
    sampling,
    openEnded: budget === undefined,
    fingerprint: createHash("sha256").update(JSON.stringify(decisive)).digest("base64url"),
  };
}

function samplingOf(request: WorkRequest, model: TextModel, maxTokens: number): Plan["sampling"] {
  const { parameters } = request;
  const defaults = model.samplingDefaults;
  const logitBias = Object.entries(parameters.logit_bias).map(([id, bias]): [number, number] => {
    if (!/^\d+$/.test(id)) throw invalid("logit_bias", `logit_bias: "${id.slice(0, 64)}" is not a token id`);
    return [Number(id), bias];
  });
  const biasedIds = logitBias.map(([id]) => id);
  checkTokenIds(model, biasedIds, "logit_bias");
  const stopTokenIds = checkTokenIds(model, parameters.stop_token_ids, "stop_token_ids");
  return {
    maxTokens,
    minTokens: parameters.min_tokens,
    temperature: parameters.temperature ?? defaults.temperature ?? 1,
    topP: parameters.top_p ?? defaults.topP ?? 1,
    topK: Math.min(Math.max(parameters.top_k ?? defaults.topK ?? 0, 0), model.vocabSize),
    minP: parameters.min_p ?? defaults.minP ?? 0,
    presencePenalty: parameters.presence_penalty,
    frequencyPenalty: parameters.frequency_penalty,
    repetitionPenalty: parameters.repetition_penalty ?? defaults.repetitionPenalty ?? 1,
    logitBias,
    stopTokenIds: [...new Set([...stopTokenIds, ...(parameters.ignore_eos ? [] : model.stopTokenIds)])],
    topLogprobs: request.topLogprobs ?? 0,
    logprobsMode: parameters.logprobs_mode,
  };
}

function sampleIndicesOf({ parameters }: WorkRequest): number[] {
  const { sample_indices: chosen, n = chosen?.length ?? 1 } = parameters;
  if (chosen && chosen.length !== n) throw invalid("n", `n is ${n}, but sample_indices has ${chosen.length} entries`);
  return chosen ?? range(n);
}

function tierOf(tiers: Tier[], name = "auto"): number {
  const index = tiers.findIndex((tier) => tier.name === name);
  if (index >= 0) return index;
  if (name === "auto" || name === "default") return tiers.length - 1;
  const names = tiers.map((tier) => tier.name).join(", ");
  throw invalid("service_tier", `there is no tier "${name.slice(0, 64)}"; this service has ${names}`);
}
