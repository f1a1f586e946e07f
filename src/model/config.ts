import { join } from "node:path";
import { z } from "zod";
import { range } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import { type FamilyName, families, isFamilyName } from "./families.js";
import { conform, readModelJson } from "./folder.js";
import { ropeOf, type Settings, settingsSchema, unsupportedSettings } from "./settings.js";

/** The router takes a softmax over all experts and keeps the largest `expertsPerToken`. */
export interface MoeConfig {
  experts: number;
  expertsPerToken: number;
  /** The inner width of one expert. */
  expertWidth: number;
  /** The kept weights are divided by their sum. */
  normalizeTopK: boolean;
  /** The layers that have experts, ascending and never empty. The others have a dense block. */
  layers: number[];
}

/** A decoder with RMS norms, half-split rotary embeddings, SwiGLU blocks and no biases. Plain data. */
export interface ModelConfig {
  family: FamilyName;
  /** The number of logits, which may be more than the tokenizer has tokens. */
  vocabSize: number;
  hiddenSize: number;
  layers: number;
  heads: number;
  kvHeads: number;
  headDim: number;
  contextLength: number;
  normEpsilon: number;
  ropeTheta: number;
  /** Queries and keys pass through an RMS norm, head by head, before the rotation. */
  qkNorm: boolean;
  /** The embedding is also the output head. */
  tiedEmbeddings: boolean;
  /** The inner width of a dense feed-forward block. */
  denseWidth: number;
  moe?: MoeConfig;
}

export async function loadModelConfig(folder: string): Promise<ModelConfig> {
  return parseModelConfig(await readModelJson(folder, "config.json", z.unknown()), join(folder, "config.json"));
}

/** Normalises the content of a config.json, or refuses it. `source` names it in errors. */
export function parseModelConfig(json: unknown, source = "config.json"): ModelConfig {
  const given = conform(json, z.looseObject({}), source);
  const family = familyOf(given.model_type, source);
  const { architecture, defaults, fixed, qkNorm } = families[family];
  const settings = conform({ ...defaults, ...given, ...fixed }, settingsSchema, source);
  const refused = [
    ...(settings.architectures ?? []).filter((name) => name !== architecture).map((name) => `architecture ${name}`),
    ...unsupportedSettings(settings),
  ];
  if (refused.length > 0) throw new InputError(`${source}: the built-in engine does not support ${refused.join(", ")}`);
  const moe = moeOf(settings);
  const config: ModelConfig = {
    family,
    vocabSize: settings.vocab_size,
    hiddenSize: settings.hidden_size,
    layers: settings.num_hidden_layers,
    heads: settings.num_attention_heads,
    kvHeads: settings.num_key_value_heads ?? settings.num_attention_heads,
    headDim: settings.head_dim ?? Math.floor(settings.hidden_size / settings.num_attention_heads),
    contextLength: settings.max_position_embeddings,
    normEpsilon: settings.rms_norm_eps,
    ropeTheta: ropeOf(settings).rope_theta ?? settings.rope_theta,
    qkNorm,
    tiedEmbeddings: settings.tie_word_embeddings,
    denseWidth: settings.intermediate_size,
    ...(moe && { moe }),
  };
  const problem = inconsistency(config);
  if (problem) throw new InputError(`${source}: ${problem}`);
  return config;
}

/** The experts of a layer, or undefined if the layer is dense. */
export function moeAt(config: ModelConfig, layer: number): MoeConfig | undefined {
  return config.moe?.layers.includes(layer) ? config.moe : undefined;
}

function familyOf(modelType: unknown, source: string): FamilyName {
  if (isFamilyName(modelType)) return modelType;
  const problem = modelType ? `model_type ${JSON.stringify(modelType)} is not supported` : "model_type is missing";
  throw new InputError(`${source}: ${problem}; the built-in engine runs ${Object.keys(families).join(", ")}`);
}

function moeOf(settings: Settings): MoeConfig | undefined {
  const experts = settings.num_local_experts ?? settings.num_experts;
  const layers = range(settings.num_hidden_layers).filter(
    (layer) => (layer + 1) % settings.decoder_sparse_step === 0 && !settings.mlp_only_layers?.includes(layer),
  );
  if (experts === 0 || layers.length === 0) return undefined;
  return {
    experts,
    expertsPerToken: settings.num_experts_per_tok,
    expertWidth: settings.moe_intermediate_size ?? settings.intermediate_size,
    normalizeTopK: settings.norm_topk_prob,
    layers,
  };
}

function inconsistency({ heads, kvHeads, headDim, moe }: ModelConfig): string | undefined {
  if (heads % kvHeads !== 0) {
    return `num_attention_heads (${heads}) must be a multiple of num_key_value_heads (${kvHeads})`;
  }
  if (headDim === 0 || headDim % 2 !== 0) return `head_dim (${headDim}) must be positive and even`;
  if (moe && moe.expertsPerToken > moe.experts) {
    return `num_experts_per_tok (${moe.expertsPerToken}) is more than the ${moe.experts} experts`;
  }
  return undefined;
}
