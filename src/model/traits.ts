import { range } from "../support/collections.js";
import type { ModelConfig, MoeConfig } from "./config.js";
import { conform } from "./folder.js";
import { yarnGain } from "./rope.js";
import { deepseekSchema, olmoeSchema, qwen2MoeSchema, ropeOf, type Settings } from "./settings.js";

/** Adds what only this model's family has to what all families share. */
export function withTraits(config: ModelConfig, settings: Settings, source: string): ModelConfig {
  if (config.family === "deepseek_v3") return deepseek(config, settings, source);
  if (config.family === "qwen2_moe") return qwen2Moe(config, settings, source);
  if (config.family !== "olmoe") return config;
  const { clip_qkv: clipQkv } = conform(settings, olmoeSchema, source);
  return typeof clipQkv === "number" ? { ...config, clipQkv } : config;
}

function qwen2Moe(config: ModelConfig, settings: Settings, source: string): ModelConfig {
  const { qkv_bias: biased, shared_expert_intermediate_size: width } = conform(settings, qwen2MoeSchema, source);
  return {
    ...config,
    ...(biased && { qkvBias: true }),
    ...(config.moe && width > 0 && { moe: { ...config.moe, shared: { width, gated: true } } }),
  };
}

function deepseek({ moe: _, ...config }: ModelConfig, settings: Settings, source: string): ModelConfig {
  const own = conform(settings, deepseekSchema, source);
  const expertWidth = settings.moe_intermediate_size ?? settings.intermediate_size;
  const moe: MoeConfig = {
    experts: settings.num_local_experts ?? own.n_routed_experts,
    expertsPerToken: settings.num_experts_per_tok,
    expertWidth,
    normalizeTopK: settings.norm_topk_prob ?? false,
    layers: range(config.layers).filter((layer) => layer >= own.first_k_dense_replace),
    grouped: { groups: own.n_group, groupsPerToken: own.topk_group, scale: own.routed_scaling_factor },
    ...(own.n_shared_experts ? { shared: { width: own.n_shared_experts * expertWidth, gated: false } } : {}),
  };
  // Whatever the kind of rope scaling, `mscale_all_dim` sharpens whole scores and not only their rotary part.
  const sharpening = yarnGain(config.ropeScaling?.factor ?? 1, ropeOf(settings).mscale_all_dim ?? 0);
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
      scale: sharpening ** 2 / Math.sqrt(own.qk_nope_head_dim + own.qk_rope_head_dim),
    },
    ...(moe.experts > 0 && moe.layers.length > 0 && { moe }),
  };
}
