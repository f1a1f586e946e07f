import { join } from "node:path";
import { z } from "zod";
import { range } from "../support/collections.js";
import { InputError } from "../support/errors.js";
import type { GroupedRouting, ModelConfig, MoeConfig, RopeScaling, SlidingWindow } from "./config.js";
import { type Family, families, findFamily } from "./families.js";
import { type HfConfig, hfConfigSchema, moeOf, ropeOf, unsupportedSettings, yarnGain } from "./hf-config.js";
import { parseWithSchema, readModelJson } from "./loader/folder.js";

export async function loadModelConfig(folder: string): Promise<ModelConfig> {
  return parseModelConfig(await readModelJson(folder, "config.json", z.unknown()), join(folder, "config.json"));
}

/**
 * Turns the content of a config.json into a `ModelConfig`. It is strict, because the engine must compute exactly what
 * Transformers does: anything else is refused. `source` names the file in errors.
 */
export function parseModelConfig(json: unknown, source = "config.json"): ModelConfig {
  const given = parseWithSchema(json, z.looseObject({}), source);
  const family = findFamily(given.model_type);
  if (!family) {
    const type = given.model_type;
    const problem = type ? `model_type ${JSON.stringify(type)} is not supported` : "model_type is missing";
    throw new InputError(`${source}: ${problem}; the built-in engine runs ${Object.keys(families).join(", ")}`);
  }
  const { architecture, defaults, fixed, required, qkNorm, windowed } = family;
  const hf = parseWithSchema({ ...defaults, ...given, ...fixed }, hfConfigSchema, source);
  const refused = [
    ...(hf.architectures ?? []).filter((name) => name !== architecture).map((name) => `architecture ${name}`),
    ...unsupportedSettings(hf, required),
  ];
  if (refused.length > 0) throw new InputError(`${source}: the built-in engine does not support ${refused.join(", ")}`);
  const isSparse = (layer: number): boolean =>
    (layer + 1) % hf.decoder_sparse_step === 0 && !hf.mlp_only_layers?.includes(layer);
  const moe = moeOf(hf, hf.num_experts, isSparse);
  const ropeScaling = ropeScalingOf(hf, source);
  const contextLength = stretchedContext(hf.max_position_embeddings, ropeScaling);
  const window = windowOf(hf, windowed, contextLength, source);
  const common: ModelConfig = {
    family: String(given.model_type),
    vocabSize: hf.vocab_size,
    hiddenSize: hf.hidden_size,
    layers: hf.num_hidden_layers,
    heads: hf.num_attention_heads,
    kvHeads: hf.num_key_value_heads ?? hf.num_attention_heads,
    headDim: hf.head_dim ?? Math.floor(hf.hidden_size / hf.num_attention_heads),
    contextLength,
    normEpsilon: hf.rms_norm_eps,
    ropeTheta: ropeOf(hf).rope_theta ?? hf.rope_theta,
    qkNorm: qkNorm === "eachHead",
    tiedEmbeddings: hf.tie_word_embeddings,
    denseWidth: hf.intermediate_size,
    ...(moe && { moe }),
    ...(qkNorm === "allHeads" && { qkNormAcrossHeads: true }),
    ...(hf.attention_bias && { qkvBias: true, outputBias: true }),
    ...(ropeScaling && { ropeScaling }),
    ...(window && { window }),
  };
  const config = family.extend?.(common, hf, source) ?? common;
  const problem = inconsistency(config);
  if (problem) throw new InputError(`${source}: ${problem}`);
  return config;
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

function ropeScalingOf(hf: HfConfig, source: string): RopeScaling | undefined {
  const rope = ropeOf(hf);
  const type = rope.rope_type ?? rope.type;
  const required = (key: "factor" | "low_freq_factor" | "high_freq_factor"): number => {
    const value = rope[key];
    if (value) return value;
    throw new InputError(`${source}: rope scaling of type "${type}" needs ${key}`);
  };
  const context = hf.max_position_embeddings;
  const originalContext = hf.original_max_position_embeddings ?? rope.original_max_position_embeddings ?? context;
  if (type === "linear") return { type, factor: required("factor") };
  if (type === "llama3") {
    const [lowTurns, highTurns] = [required("low_freq_factor"), required("high_freq_factor")];
    if (highTurns < lowTurns) throw new InputError(`${source}: high_freq_factor is less than low_freq_factor`);
    return { type, factor: required("factor"), originalContext, lowTurns, highTurns };
  }
  if (type !== "yarn") return undefined;
  const factor = rope.factor === null ? context / originalContext : required("factor");
  const { mscale, mscale_all_dim: allDims } = rope;
  const gain = mscale && allDims ? yarnGain(factor, mscale) / yarnGain(factor, allDims) : yarnGain(factor, 1);
  return {
    type,
    factor,
    originalContext,
    lowTurns: rope.beta_slow || 1,
    highTurns: rope.beta_fast || 32,
    truncate: rope.truncate === undefined || rope.truncate === true,
    gain: rope.attention_factor ?? gain,
  };
}

/**
 * Llama 3's config gives the context length after scaling, linear scaling gives it before, and YaRN may give either.
 */
function stretchedContext(declared: number, scaling: RopeScaling | undefined): number {
  if (!scaling || scaling.type === "llama3") return declared;
  const original = scaling.type === "yarn" ? scaling.originalContext : declared;
  return Math.max(declared, Math.floor(original * scaling.factor));
}

/** Undefined when no layer has a window, or when it spans the whole context and so hides nothing. */
function windowOf(
  hf: HfConfig,
  windowed: Family["windowed"],
  contextLength: number,
  source: string,
): SlidingWindow | undefined {
  const { layer_types: types, num_hidden_layers: count, max_window_layers: boundary } = hf;
  const fault = (message: string): InputError => new InputError(`${source}: ${message}`);
  if (types && types.length !== count) throw fault(`layer_types has ${types.length} entries for ${count} layers`);
  const tokens = (hf.use_sliding_window ? hf.sliding_window : undefined) ?? undefined;
  if (tokens !== undefined && tokens >= contextLength) return undefined;

  const byRule = (layer: number): boolean => {
    if (tokens === undefined) return false;
    if (windowed === "alternate") return layer < boundary && layer % 2 === 0;
    return windowed !== "late" || layer >= boundary;
  };
  const layers = range(count).filter((layer) => (types ? types[layer] === "sliding_attention" : byRule(layer)));
  if (windowed === "all" && tokens !== undefined && layers.length < count) {
    throw fault(`layer_types has full attention, but ${hf.model_type} applies sliding_window to every layer`);
  }
  if (layers.length === 0) return undefined;
  if (tokens === undefined) throw fault("layer_types has sliding_attention, but no sliding_window is in use");
  if (!windowed) throw fault(`sliding_window ${tokens} is not a setting of ${hf.model_type}`);
  if (tokens < 1) throw fault(`sliding_window (${tokens}) must be positive`);
  return { tokens, layers };
}
