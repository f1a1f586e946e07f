/** How a family names the tensors of a mixture-of-experts block when each expert is stored by itself. */
export interface ExpertNames {
  block: string;
  gate: string;
  up: string;
  down: string;
}

export interface Family {
  architecture: string;
  /** Queries and keys pass through an RMS norm, head by head, before the rotation. */
  qkNorm: boolean;
  /** What Transformers assumes for a key that config.json leaves out. */
  defaults: Record<string, unknown>;
  /** Keys that this family's code never reads, with the values that describe what it does. */
  fixed: Record<string, unknown>;
  expertNames?: ExpertNames;
}

const dense = { num_local_experts: 0 };

/** By `model_type`. The values are those of the configuration classes of Transformers 5.19. */
export const families = {
  qwen3_moe: {
    architecture: "Qwen3MoeForCausalLM",
    qkNorm: true,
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
    fixed: { max_window_layers: 0 },
  },
  mixtral: {
    architecture: "MixtralForCausalLM",
    qkNorm: false,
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
      norm_topk_prob: true,
      moe_intermediate_size: null,
      decoder_sparse_step: 1,
      mlp_only_layers: [],
      use_sliding_window: true,
      max_window_layers: 0,
    },
    expertNames: { block: "block_sparse_moe", gate: "w1", up: "w3", down: "w2" },
  },
  llama: {
    architecture: "LlamaForCausalLM",
    qkNorm: false,
    defaults: { vocab_size: 32000, intermediate_size: 11008, max_position_embeddings: 2048 },
    fixed: dense,
  },
  qwen3: {
    architecture: "Qwen3ForCausalLM",
    qkNorm: true,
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
} satisfies Record<string, Family>;

export type FamilyName = keyof typeof families;

export function isFamilyName(name: unknown): name is FamilyName {
  return typeof name === "string" && Object.hasOwn(families, name);
}
