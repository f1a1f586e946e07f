import { z } from "zod";
import type { ModelConfig } from "./config.js";
import { boundedInt, dimension, type HfConfig, moeOf, ropeOf, yarnGain } from "./hf-config.js";
import { parseWithSchema } from "./loader/folder.js";

/** How a family names the tensors of a mixture-of-experts block when each expert is stored by itself. */
interface ExpertNames {
  block: string;
  gate: string;
  up: string;
  down: string;
}

/** All that sets one model family apart from the others. */
export interface Family {
  architecture: string;
  /** Queries and keys pass through an RMS norm before the rotation: head by head, or all heads as one vector. */
  qkNorm?: "eachHead" | "allHeads";
  /**
   * The layers that a sliding window covers, unless `layer_types` lists them. `late` means those from
   * `max_window_layers` on, and `alternate` every other layer before it. If this is absent, the family has no window.
   */
  windowed?: "all" | "late" | "alternate";
  /** What Transformers assumes for a key that config.json leaves out. */
  defaults: Record<string, unknown>;
  /** Keys that this family's code never reads, with the values that describe what it does. */
  fixed: Record<string, unknown>;
  /** Keys that must have these values if config.json gives them. Any other value is refused. */
  required?: Record<string, unknown>;
  /** Reads the keys that only this family has, and adds them to the config that the common keys gave. */
  extend?(config: ModelConfig, hf: HfConfig, source: string): ModelConfig;
  expertNames?: ExpertNames;
  /** The name of the shared expert's module, if it is not `shared_expert`. */
  sharedExpertName?: string;
}

const dense = { num_local_experts: 0 };
const allSparse = { decoder_sparse_step: 1, mlp_only_layers: [] };

/**
 * The model families that the built-in engine runs, by `model_type`. The values are those of the configuration classes
 * of Transformers 5.19.
 *
 * To add a family, add an entry here, with an `extend` function below if its config.json has keys of its own. Only a
 * new kind of layer needs more: its tensors go in tensor-specs.ts, their sharding in layouts.ts, and its code in
 * layers/.
 */
export const families: Record<string, Family> = {
  qwen3_moe: {
    architecture: "Qwen3MoeForCausalLM",
    qkNorm: "eachHead",
    windowed: "all",
    defaults: {
      vocab_size: 151936,
      hidden_size: 2048,
      intermediate_size: 6144,
      num_hidden_layers: 24,
      num_key_value_heads: 4,
      max_position_embeddings: 32768,
      use_sliding_window: false,
      sliding_window: 4096,
      num_experts: 128,
      num_experts_per_tok: 8,
      moe_intermediate_size: 768,
    },
    fixed: {},
  },
  qwen2_moe: {
    architecture: "Qwen2MoeForCausalLM",
    windowed: "alternate",
    defaults: {
      vocab_size: 151936,
      hidden_size: 2048,
      intermediate_size: 5632,
      num_hidden_layers: 24,
      num_attention_heads: 16,
      num_key_value_heads: 16,
      max_position_embeddings: 32768,
      use_sliding_window: false,
      sliding_window: 4096,
      max_window_layers: 28,
      num_experts: 60,
      num_experts_per_tok: 4,
      moe_intermediate_size: 1408,
    },
    fixed: { attention_bias: false, num_local_experts: undefined },
    extend: extendQwen2Moe,
  },
  olmoe: {
    architecture: "OlmoeForCausalLM",
    qkNorm: "allHeads",
    defaults: {
      vocab_size: 50304,
      hidden_size: 2048,
      intermediate_size: 2048,
      num_hidden_layers: 16,
      num_attention_heads: 16,
      max_position_embeddings: 4096,
      rms_norm_eps: 1e-5,
      num_experts: 64,
      num_experts_per_tok: 8,
    },
    fixed: { ...allSparse, moe_intermediate_size: null },
    extend: extendOlmoe,
  },
  deepseek_v3: {
    architecture: "DeepseekV3ForCausalLM",
    defaults: {
      vocab_size: 129280,
      hidden_size: 7168,
      intermediate_size: 18432,
      num_hidden_layers: 61,
      num_attention_heads: 128,
      max_position_embeddings: 4096,
      num_experts_per_tok: 8,
      moe_intermediate_size: 2048,
      norm_topk_prob: true,
    },
    fixed: allSparse,
    // DeepSeek's own code reads these keys. Transformers does not, and always acts as these values say.
    required: { scoring_func: "sigmoid", topk_method: "noaux_tc", moe_layer_freq: 1 },
    extend: extendDeepseekV3,
    sharedExpertName: "shared_experts",
  },
  mixtral: {
    architecture: "MixtralForCausalLM",
    windowed: "all",
    defaults: {
      vocab_size: 32000,
      intermediate_size: 14336,
      num_key_value_heads: 8,
      max_position_embeddings: 131072,
      rms_norm_eps: 1e-5,
      rope_theta: 1e6,
      num_experts: 8,
      num_experts_per_tok: 2,
    },
    fixed: {
      ...allSparse,
      norm_topk_prob: true,
      moe_intermediate_size: null,
      use_sliding_window: true,
      attention_bias: false,
    },
    expertNames: { block: "block_sparse_moe", gate: "w1", up: "w3", down: "w2" },
  },
  llama: {
    architecture: "LlamaForCausalLM",
    defaults: { vocab_size: 32000, intermediate_size: 11008, max_position_embeddings: 2048 },
    fixed: dense,
    extend: extendLlama,
  },
  qwen3: {
    architecture: "Qwen3ForCausalLM",
    qkNorm: "eachHead",
    windowed: "late",
    defaults: {
      vocab_size: 151936,
      intermediate_size: 22016,
      num_key_value_heads: 32,
      head_dim: 128,
      max_position_embeddings: 32768,
      use_sliding_window: false,
      sliding_window: 4096,
      max_window_layers: 28,
    },
    fixed: dense,
  },
};

export function findFamily(modelType: unknown): Family | undefined {
  return typeof modelType === "string" && Object.hasOwn(families, modelType) ? families[modelType] : undefined;
}

const llamaSchema = z.object({ mlp_bias: z.boolean().nullish() });

function extendLlama(config: ModelConfig, hf: HfConfig, source: string): ModelConfig {
  return parseWithSchema(hf, llamaSchema, source).mlp_bias ? { ...config, mlpBias: true } : config;
}

const olmoeSchema = z.object({ clip_qkv: z.number().nonnegative().nullish() });

function extendOlmoe(config: ModelConfig, hf: HfConfig, source: string): ModelConfig {
  const { clip_qkv: clipQkv } = parseWithSchema(hf, olmoeSchema, source);
  return typeof clipQkv === "number" ? { ...config, clipQkv } : config;
}

const qwen2MoeSchema = z.object({
  qkv_bias: z.boolean().default(true),
  shared_expert_intermediate_size: boundedInt(2 ** 24, 0).default(5632),
});

function extendQwen2Moe(config: ModelConfig, hf: HfConfig, source: string): ModelConfig {
  const { qkv_bias: biased, shared_expert_intermediate_size: width } = parseWithSchema(hf, qwen2MoeSchema, source);
  return {
    ...config,
    ...(biased && { qkvBias: true }),
    ...(config.moe && width > 0 && { moe: { ...config.moe, shared: { width, gated: true } } }),
  };
}

export const deepseekSchema = z.object({
  n_routed_experts: boundedInt(4096, 0).default(256),
  n_shared_experts: boundedInt(4096, 0).nullable().default(1),
  first_k_dense_replace: z.int().default(3),
  n_group: boundedInt(4096).default(8),
  topk_group: boundedInt(4096).default(4),
  routed_scaling_factor: z.number().default(2.5),
  q_lora_rank: dimension.nullable().default(1536),
  kv_lora_rank: dimension.default(512),
  qk_nope_head_dim: dimension.default(128),
  qk_rope_head_dim: dimension.default(64),
  v_head_dim: dimension.default(128),
  rope_interleave: z.boolean().nullable().default(true),
});

function extendDeepseekV3({ moe: _, ...config }: ModelConfig, hf: HfConfig, source: string): ModelConfig {
  const own = parseWithSchema(hf, deepseekSchema, source);
  const routed = moeOf(hf, own.n_routed_experts, (layer) => layer >= own.first_k_dense_replace);
  const moe = routed && {
    ...routed,
    grouped: { groups: own.n_group, groupsPerToken: own.topk_group, scale: own.routed_scaling_factor },
    ...(own.n_shared_experts ? { shared: { width: own.n_shared_experts * routed.expertWidth, gated: false } } : {}),
  };
  // Whatever the kind of RoPE scaling, `mscale_all_dim` scales the whole attention score, not only its rotary part.
  const mscale = yarnGain(config.ropeScaling?.factor ?? 1, ropeOf(hf).mscale_all_dim ?? 0);
  return {
    ...config,
    kvHeads: 1,
    headDim: own.kv_lora_rank + own.qk_rope_head_dim,
    latent: {
      ...(own.q_lora_rank !== null && { queryRank: own.q_lora_rank }),
      rank: own.kv_lora_rank,
      plainDim: own.qk_nope_head_dim,
      rotaryDim: own.qk_rope_head_dim,
      valueDim: own.v_head_dim,
      interleaved: own.rope_interleave ?? false,
      scale: mscale ** 2 / Math.sqrt(own.qk_nope_head_dim + own.qk_rope_head_dim),
    },
    ...(moe && { moe }),
  };
}
