import type { Fields } from "./fields.js";
import type { Mixer } from "./shape.js";

export type Layer = Omit<Mixer, "layers">;

const unbounded = Number.POSITIVE_INFINITY;

export const plainLayer = {
  unslicedParams: 0,
  outputParams: 0,
  window: unbounded,
  reach: unbounded,
  indexWidth: 0,
  indexWork: 0,
  state: 0,
};

/** Multi-head, grouped-query or multi-query attention. A sliding layer may have head sizes of its own. */
export function groupedAttention(config: Fields, hidden: number, window?: number): Layer {
  const own = (name: string): string[] => (window ? [`swa_${name}`, name] : [`global_${name}`, name]);
  const heads = config.required(...own("num_attention_heads"));
  const kvHeads =
    config.count(...(window ? [] : ["num_global_key_value_heads"]), ...own("num_key_value_heads")) ??
    (config.flag("multi_query") ? 1 : heads);
  const keyWidth = config.count(...own("head_dim")) ?? Math.floor(hidden / heads);
  const valueWidth = config.count(...own("v_head_dim")) ?? keyWidth;
  const gated = config.flag("attn_output_gate") ?? config.text("model_type") === "qwen3_next";
  const valueProjection = !window && config.flag("attention_k_eq_v") ? 0 : valueWidth;
  const normed = config.flag("use_qk_norm") ?? /^(qwen3|olmoe|gemma[34])/.test(config.text("model_type") ?? "");
  return {
    ...plainLayer,
    params: hidden * (heads * (keyWidth + valueWidth * (gated ? 2 : 1)) + kvHeads * (keyWidth + valueProjection)),
    outputParams: heads * valueWidth * hidden,
    kernels: 6 + (normed ? 2 : 0) + (gated ? 1 : 0),
    products: 2,
    heads,
    kvHeads,
    kvWidth: keyWidth + valueWidth,
    prefillWidth: keyWidth + valueWidth,
    decodeWidth: keyWidth + valueWidth,
    window: window ?? unbounded,
    reach: window ?? unbounded,
  };
}

/** Attention over blocks of tokens that a small indexer picks, as in MiniMax-M3. */
export function withBlockIndexer(layer: Layer, sparse: Fields, hidden: number): Layer {
  const width = sparse.required("sparse_index_dim");
  const heads = sparse.required("sparse_num_index_heads");
  return {
    ...layer,
    params: layer.params + hidden * width * (heads + 1),
    kernels: layer.kernels + 4,
    products: layer.products + 1,
    reach: sparse.required("sparse_topk_blocks") * sparse.required("sparse_block_size"),
    indexWidth: width,
    indexWork: heads * width,
  };
}

/** DeepSeek's multi-head latent attention, with its sparse indexer where the config has one. */
export function latentAttention(config: Fields, hidden: number): Layer {
  const heads = config.required("num_attention_heads");
  const latent = config.required("kv_lora_rank");
  const rotary = config.count("qk_rope_head_dim") ?? 0;
  const plain = config.required("qk_nope_head_dim");
  const value = config.required("v_head_dim");
  const queryRank = config.count("q_lora_rank");
  const down = hidden * ((queryRank ?? 0) + latent + rotary);
  const up = heads * ((queryRank ?? hidden) * (plain + rotary) + latent * (plain + value));
  const output = heads * value * hidden * (config.flag("mla_use_output_gate") ? 2 : 1);
  const layer = {
    ...plainLayer,
    params: down + up + output,
    unslicedParams: down,
    outputParams: output,
    kernels: 11,
    products: 3,
    heads,
    kvHeads: 1,
    kvWidth: latent + rotary,
    prefillWidth: plain + rotary + value,
    decodeWidth: 2 * latent + rotary,
  };
  const picked = config.count("index_topk");
  if (!picked) return layer;
  // The sparse kernels work in the latent space in prefill too.
  return { ...withIndexer(layer, config, hidden, 1), reach: picked, prefillWidth: layer.decodeWidth };
}

/** DeepSeek-V4: one shared KV head over a short window, and over the rest pooled `ratio` tokens to one. */
export function compressedAttention(config: Fields, hidden: number, ratio: number): Layer {
  const heads = config.required("num_attention_heads");
  const width = config.required("head_dim");
  const queryRank = config.required("q_lora_rank");
  const outputRank = config.required("o_lora_rank");
  const window = config.required("sliding_window");
  const indexed = ratio > 0 && ratio <= 4;
  const compressor = ratio > 0 ? 2 * hidden * width * (indexed ? 2 : 1) : 0;
  const down = hidden * (queryRank + width) + compressor;
  const pooling = Math.max(1, ratio);
  const layer = {
    ...plainLayer,
    params: down + heads * width * (queryRank + outputRank) + config.required("o_groups") * outputRank * hidden,
    unslicedParams: down,
    kernels: ratio > 0 ? 15 : 11,
    products: 4,
    heads,
    kvHeads: 1,
    kvWidth: width / pooling,
    prefillWidth: (2 * width) / pooling,
    decodeWidth: (2 * width) / pooling,
  };
  if (ratio === 0) return { ...layer, window, reach: window };
  if (!indexed) return layer;
  return { ...withIndexer(layer, config, hidden, ratio), reach: (config.required("index_topk") + window) * ratio };
}

function withIndexer(layer: Layer, config: Fields, hidden: number, pooling: number): Layer {
  const heads = config.required("index_n_heads");
  const width = config.required("index_head_dim");
  const params = (config.count("q_lora_rank") ?? hidden) * heads * width + hidden * (width + heads);
  return {
    ...layer,
    params: layer.params + params,
    unslicedParams: layer.unslicedParams + params,
    kernels: layer.kernels + 12,
    products: layer.products + 3,
    indexWidth: width / pooling,
    indexWork: (heads * width) / pooling,
  };
}
