const qwen3Moe = { model_type: "qwen3_moe", norm_topk_prob: true, rope_theta: 1e6, hidden_size: 512, head_dim: 64 };

/** The config.json of each model that `moeshift make-model` offers. */
export const presets = {
  demo: {
    ...qwen3Moe,
    vocab_size: 2048,
    max_position_embeddings: 8192,
    num_hidden_layers: 4,
    num_attention_heads: 8,
    num_key_value_heads: 2,
    intermediate_size: 1024,
    num_experts: 32,
    num_experts_per_tok: 4,
    moe_intermediate_size: 256,
  },
  /** Qwen3-30B-A3B at a quarter of its widths, with 14 of its 48 layers. */
  bench: {
    ...qwen3Moe,
    vocab_size: 8192,
    max_position_embeddings: 32768,
    num_hidden_layers: 14,
    num_attention_heads: 16,
    num_key_value_heads: 2,
    intermediate_size: 1536,
    num_experts: 128,
    num_experts_per_tok: 8,
    moe_intermediate_size: 192,
  },
};

export type PresetName = keyof typeof presets;
