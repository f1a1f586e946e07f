import { join } from "node:path";
import { z } from "zod";
import { range } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import { type Family, type FamilyName, families, isFamilyName, withTraits } from "./families.js";
import { type HfConfig, hfConfigSchema, ropeOf, unsupportedSettings } from "./hf-config.js";
import { type RopeScaling, ropeScalingOf, stretchedContext } from "./layers/rotary-embedding.js";
import { parseWithSchema, readModelJson } from "./loader/folder.js";
import { type SlidingWindow, windowOf } from "./window.js";

/** Scores are sigmoids. A bias steers the choice of experts, and only the best groups of them take part. */
export interface GroupedRouting {
  groups: number;
  groupsPerToken: number;
  /** Multiplies the kept weights. */
  scale: number;
}

/** Unless it is `grouped`, the router takes a softmax over all experts and keeps the largest `expertsPerToken`. */
export interface MoeConfig {
  experts: number;
  expertsPerToken: number;
  /** The inner width of one expert. */
  expertWidth: number;
  /** The kept weights are divided by their sum. */
  normalizeTopK: boolean;
  /** The layers that have experts, ascending and never empty. The others have a dense block. */
  layers: number[];
  grouped?: GroupedRouting;
  /** A block that every token passes through. If `gated`, a sigmoid of the token weighs its result. */
  shared?: { width: number; gated: boolean };
}

/** A head's key is [plain, rotary]. The plain part and the value expand from a latent; all heads share the rest. */
export interface MlaConfig {
  /** Queries pass through a bottleneck of this width, if there is one. */
  queryRank?: number;
  rank: number;
  plainDim: number;
  rotaryDim: number;
  valueDim: number;
  /** The rotation pairs neighbouring columns, and not the two halves. */
  interleaved: boolean;
  /** Multiplies the scores. */
  scale: number;
}

/** A decoder with RMS norms, rotary embeddings and SwiGLU blocks. Plain data; what a model lacks is absent. */
export interface ModelConfig {
  family: FamilyName;
  /** The number of logits, which may be more than the tokenizer has tokens. */
  vocabSize: number;
  hiddenSize: number;
  layers: number;
  heads: number;
  /** With latent attention there is one KV head, and `headDim` is its width: the latent and the rotary key. */
  kvHeads: number;
  headDim: number;
  contextLength: number;
  normEpsilon: number;
  ropeTheta: number;
  /** Queries and keys pass through an RMS norm, head by head, before the rotation. */
  qkNorm: boolean;
  /** They pass through one that takes all heads as one vector. */
  qkNormAcrossHeads?: true;
  /** Queries, keys and values are clamped to ± this, after any norm. */
  clipQkv?: number;
  qkvBias?: true;
  outputBias?: true;
  ropeScaling?: RopeScaling;
  window?: SlidingWindow;
  latent?: MlaConfig;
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
  const given = parseWithSchema(json, z.looseObject({}), source);
  const family = familyOf(given.model_type, source);
  const { architecture, defaults, fixed, qkNorm, windowed }: Family = families[family];
  const settings = parseWithSchema({ ...defaults, ...given, ...fixed }, hfConfigSchema, source);
  const refused = [
    ...(settings.architectures ?? []).filter((name) => name !== architecture).map((name) => `architecture ${name}`),
    ...unsupportedSettings(settings),
  ];
  if (refused.length > 0) throw new InputError(`${source}: the built-in engine does not support ${refused.join(", ")}`);
  const moe = moeOf(settings);
  const ropeScaling = ropeScalingOf(settings, source);
  const contextLength = stretchedContext(settings.max_position_embeddings, ropeScaling);
  const window = windowOf(settings, windowed, contextLength, source);
  const common: ModelConfig = {
    family,
    vocabSize: settings.vocab_size,
    hiddenSize: settings.hidden_size,
    layers: settings.num_hidden_layers,
    heads: settings.num_attention_heads,
    kvHeads: settings.num_key_value_heads ?? settings.num_attention_heads,
    headDim: settings.head_dim ?? Math.floor(settings.hidden_size / settings.num_attention_heads),
    contextLength,
    normEpsilon: settings.rms_norm_eps,
    ropeTheta: ropeOf(settings).rope_theta ?? settings.rope_theta,
    qkNorm: qkNorm === "eachHead",
    tiedEmbeddings: settings.tie_word_embeddings,
    denseWidth: settings.intermediate_size,
    ...(moe && { moe }),
    ...(qkNorm === "allHeads" && { qkNormAcrossHeads: true }),
    ...(settings.attention_bias && { qkvBias: true, outputBias: true }),
    ...(ropeScaling && { ropeScaling }),
    ...(window && { window }),
  };
  const config = withTraits(common, settings, source);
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

function moeOf(settings: HfConfig): MoeConfig | undefined {
  const experts = settings.num_local_experts ?? settings.num_experts;
  const layers = range(settings.num_hidden_layers).filter(
    (layer) => (layer + 1) % settings.decoder_sparse_step === 0 && !settings.mlp_only_layers?.includes(layer),
  );
  if (experts === 0 || layers.length === 0) return undefined;
  return {
    experts,
    expertsPerToken: settings.num_experts_per_tok,
    expertWidth: settings.moe_intermediate_size ?? settings.intermediate_size,
    normalizeTopK: settings.norm_topk_prob ?? false,
    layers,
  };
}

function inconsistency({ heads, kvHeads, headDim, moe, latent }: ModelConfig): string | undefined {
  if (heads % kvHeads !== 0) {
    return `num_attention_heads (${heads}) must be a multiple of num_key_value_heads (${kvHeads})`;
  }
  const [key, rotated] = latent ? ["qk_rope_head_dim", latent.rotaryDim] : ["head_dim", headDim];
  if (rotated === 0 || rotated % 2 !== 0) return `${key} (${rotated}) must be positive and even`;
  if (moe && moe.expertsPerToken > moe.experts) {
    return `num_experts_per_tok (${moe.expertsPerToken}) is more than the ${moe.experts} experts`;
  }
  return moe?.grouped && groupingFault(moe, moe.grouped);
}

function groupingFault({ experts, expertsPerToken }: MoeConfig, grouped: GroupedRouting): string | undefined {
  const { groups, groupsPerToken } = grouped;
  const size = experts / groups;
  if (!Number.isInteger(size) || size < 2) {
    return `n_group (${groups}) must divide the ${experts} experts into equal groups of two or more`;
  }
  if (groupsPerToken > groups) return `topk_group (${groupsPerToken}) is more than n_group (${groups})`;
  if (expertsPerToken <= groupsPerToken * size) return undefined;
  return `num_experts_per_tok (${expertsPerToken}) is more than the ${groupsPerToken * size} experts in topk_group groups`;
}

/** What a layer keeps for each token and KV head, and how far back its queries look. */
export interface KvShape {
  keyWidth: number;
  valueWidth: number;
  /** A value is the first `valueWidth` elements of its key, as in latent attention, and is not stored again. */
  valuesInKeys: boolean;
  /** A query sees this many positions, its own included. */
  window?: number;
}

export function kvShapeOf({ headDim, latent, window }: ModelConfig, layer: number): KvShape {
  const shape = { keyWidth: headDim, valueWidth: latent?.rank ?? headDim, valuesInKeys: latent !== undefined };
  return window?.layers.includes(layer) ? { ...shape, window: window.tokens } : shape;
}

/** Elements stored for each token and KV head. */
export function storedWidth({ keyWidth, valueWidth, valuesInKeys }: KvShape): number {
  return valuesInKeys ? keyWidth : keyWidth + valueWidth;
}
