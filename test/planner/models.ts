import { acceleratorNamed } from "../../src/planner/catalogue.js";
import type { Platform } from "../../src/planner/cost/deployment.js";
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

export function platform(changes: Partial<Platform> = {}, config = {}): Platform {
  const shape = shapeOf({ ...largeConfig, ...config }, "config.json");
  return { shape, accelerator: acceleratorNamed("H200"), devicesPerNode: 8, engine: "builtin", ...changes };
}
