import { z } from "zod";
import { range } from "../support/collections.js";
import type { MoeConfig } from "./config.js";

/** The upper bounds are far above any real model. They keep a typing error from exhausting memory. */
export const boundedInt = (max: number, min = 1): z.ZodInt => z.int().min(min).max(max);
export const dimension = boundedInt(2 ** 24);

const positive = z.number().positive();

const rope = z.looseObject({
  rope_theta: positive.optional(),
  rope_type: z.string().optional(),
  type: z.string().optional(),
  partial_rotary_factor: z.number().nullish(),
  factor: positive.nullish(),
  original_max_position_embeddings: boundedInt(2 ** 31).nullish(),
  attention_factor: positive.nullish(),
  mscale: z.number().nonnegative().nullish(),
  mscale_all_dim: z.number().nonnegative().nullish(),
  beta_fast: z.number().nonnegative().nullish(),
  beta_slow: z.number().nonnegative().nullish(),
  truncate: z.boolean().nullish(),
  low_freq_factor: positive.nullish(),
  high_freq_factor: positive.nullish(),
});

const ropeTypes = ["default", "linear", "yarn", "llama3"];
const layerTypes = ["full_attention", "sliding_attention"];

/** The keys of a Hugging Face config.json that affect the forward pass, with the defaults that all families share. */
export const hfConfigSchema = z.looseObject({
  architectures: z.array(z.string()).nullish(),
  vocab_size: dimension,
  hidden_size: dimension.default(4096),
  intermediate_size: dimension,
  num_hidden_layers: boundedInt(1024).default(32),
  num_attention_heads: dimension.default(32),
  num_key_value_heads: dimension.nullish(),
  head_dim: dimension.nullish(),
  max_position_embeddings: boundedInt(2 ** 31),
  rms_norm_eps: z.number().nonnegative().default(1e-6),
  tie_word_embeddings: z.boolean().default(false),
  hidden_act: z.string().default("silu"),
  rope_theta: z.number().positive().default(10_000),
  rope_parameters: rope.nullish(),
  rope_scaling: rope.nullish(),
  original_max_position_embeddings: boundedInt(2 ** 31).nullish(),
  attention_bias: z.boolean().nullish(),
  use_sliding_window: z.boolean().default(true),
  sliding_window: z.int().nullish(),
  max_window_layers: z.int().default(0),
  layer_types: z.array(z.string()).nullish(),
  num_experts: boundedInt(4096, 0).default(0),
  num_local_experts: boundedInt(4096, 0).optional(),
  num_experts_per_tok: dimension.default(1),
  moe_intermediate_size: dimension.nullish(),
  norm_topk_prob: z.boolean().nullable().default(false),
  decoder_sparse_step: dimension.default(1),
  mlp_only_layers: z.array(z.int()).nullish(),
});

export type HfConfig = z.infer<typeof hfConfigSchema>;

/** The older `rope_scaling` wins over `rope_parameters`, as it does in Transformers. */
export function ropeOf(hf: HfConfig): z.infer<typeof rope> {
  const { rope_scaling: scaling, rope_parameters: parameters } = hf;
  return scaling && Object.keys(scaling).length > 0 ? scaling : (parameters ?? {});
}

/** Undefined if no layer has experts. `num_local_experts` wins over the family's own count. */
export function moeOf(hf: HfConfig, ownCount: number, isSparse: (layer: number) => boolean): MoeConfig | undefined {
  const experts = hf.num_local_experts ?? ownCount;
  const layers = range(hf.num_hidden_layers).filter(isSparse);
  if (experts === 0 || layers.length === 0) return undefined;
  return {
    experts,
    expertsPerToken: hf.num_experts_per_tok,
    expertWidth: hf.moe_intermediate_size ?? hf.intermediate_size,
    normalizeTopK: hf.norm_topk_prob ?? false,
    layers,
  };
}

/** Names each setting that the built-in engine does not implement, and that would change the model's output. */
export function unsupportedSettings(hf: HfConfig, required: Record<string, unknown> = {}): string[] {
  const rotation = ropeOf(hf);
  const ropeKey = rotation === hf.rope_scaling ? "rope_scaling" : "rope_parameters";
  const ropeType = rotation.rope_type ?? rotation.type ?? "default";
  const rotatedShare = rotation.partial_rotary_factor ?? hf.partial_rotary_factor ?? 1;
  const otherLayerType = hf.layer_types?.find((type) => !layerTypes.includes(type));
  const checks: [refused: unknown, name: string][] = [
    [hf.quantization_config, "quantization_config (quantised weights)"],
    [hf.compression_config, "compression_config (compressed weights)"],
    [hf.quantization, "quantization (quantised weights)"],
    [!["silu", "swish"].includes(hf.hidden_act), `hidden_act "${hf.hidden_act}"`],
    [!ropeTypes.includes(ropeType), `${ropeKey} of type "${ropeType}"`],
    [
      Object.values(rotation).some((value) => value && typeof value === "object") && ropeType === "default",
      `${ropeKey} per layer type`,
    ],
    [rotatedShare !== 1, `partial_rotary_factor ${rotatedShare}`],
    [otherLayerType, `layer_types "${otherLayerType}"`],
    [hf.is_causal === false, "is_causal false"],
    [hf.per_layer_config, "per_layer_config"],
    ...Object.entries(required).map(([key, value]): [boolean, string] => [
      (hf[key] ?? value) !== value,
      `${key} ${JSON.stringify(hf[key])}`,
    ]),
  ];
  return checks.filter(([refused]) => refused).map(([, name]) => name);
}

/** YaRN's attention factor, which Transformers and vLLM call `mscale`. */
export function yarnGain(factor: number, strength: number): number {
  return factor <= 1 ? 1 : 0.1 * strength * Math.log(factor) + 1;
}
