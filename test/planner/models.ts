import { acceleratorNamed } from "../../src/planner/accelerators.js";
import type { ServingPlatform } from "../../src/planner/cost/deployment.js";
import { shapeOf } from "../../src/planner/shape/read.js";

/** About 160B parameters, so that in bf16 it needs three H200s. */
export const largeConfig = {
  model_type: "qwen3_moe",
  num_hidden_layers: 64,
  hidden_size: 4096,
  vocab_size: 100_000,
  num_attention_heads: 32,
  num_key_value_heads: 4,
  head_dim: 128,
  num_experts: 128,
  num_experts_per_tok: 8,
  moe_intermediate_size: 1536,
};

/** The sizes of published models, from their model cards and configs. */
export const qwen235b = {
  architectures: ["Qwen3MoeForCausalLM"],
  ...largeConfig,
  num_hidden_layers: 94,
  vocab_size: 151_936,
  num_attention_heads: 64,
  max_position_embeddings: 40_960,
  torch_dtype: "bfloat16",
};

export const qwen30b = {
  ...qwen235b,
  num_hidden_layers: 48,
  hidden_size: 2048,
  num_attention_heads: 32,
  moe_intermediate_size: 768,
};

export const blockFp8 = {
  quantization_config: { quant_method: "fp8", activation_scheme: "dynamic", weight_block_size: [128, 128] },
};

export const deepseekV3 = {
  architectures: ["DeepseekV3ForCausalLM"],
  model_type: "deepseek_v3",
  num_hidden_layers: 61,
  hidden_size: 7168,
  vocab_size: 129_280,
  max_position_embeddings: 163_840,
  num_attention_heads: 128,
  q_lora_rank: 1536,
  kv_lora_rank: 512,
  qk_nope_head_dim: 128,
  qk_rope_head_dim: 64,
  v_head_dim: 128,
  intermediate_size: 18_432,
  first_k_dense_replace: 3,
  n_routed_experts: 256,
  n_shared_experts: 1,
  num_experts_per_tok: 8,
  moe_intermediate_size: 2048,
  torch_dtype: "bfloat16",
  ...blockFp8,
};

export const deepseekV32 = {
  ...deepseekV3,
  architectures: ["DeepseekV32ForCausalLM"],
  model_type: "deepseek_v32",
  index_topk: 2048,
  index_n_heads: 64,
  index_head_dim: 128,
};

export const kimiK2 = {
  ...deepseekV3,
  model_type: "kimi_k2",
  vocab_size: 163_840,
  max_position_embeddings: 131_072,
  num_attention_heads: 64,
  first_k_dense_replace: 1,
  n_routed_experts: 384,
};

export function platform(changes: Partial<ServingPlatform> = {}, config = {}): ServingPlatform {
  const shape = shapeOf({ ...largeConfig, ...config }, "config.json");
  return { shape, accelerator: acceleratorNamed("H200"), devicesPerNode: 8, engine: "builtin", ...changes };
}
