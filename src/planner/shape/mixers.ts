import type { ConfigFields } from "../../model/loader/config-json.js";
import { at, groupBy, range } from "../../support/collections.js";
import type { Mixer } from "./shape.js";

type MixerLayer = Omit<Mixer, "layers">;

const unbounded = Number.POSITIVE_INFINITY;

const plainLayer = {
  unslicedParams: 0,
  outputParams: 0,
  window: unbounded,
  reach: unbounded,
  indexWidth: 0,
  indexWork: 0,
  state: 0,
};

/** Reads each layer's attention or recurrence, and counts identical layers together. */
export function readMixers(config: ConfigFields, layers: number, hidden: number, notes: Set<string>): Mixer[] {
  const all = range(layers).flatMap((index) => mixerAt(config, index, hidden, notes) ?? []);
  return [...groupBy(all, (layer) => JSON.stringify(layer)).values()].map((like) => ({
    ...at(like, 0),
    layers: like.length,
  }));
}

function mixerAt(config: ConfigFields, index: number, hidden: number, notes: Set<string>): MixerLayer | undefined {
  const block = config.text("hybrid_override_pattern")?.[index];
  if (block === "M") return mamba(config, hidden);
  if (block !== undefined && block !== "*") return undefined;

  const ratio = config.list("compress_ratios")?.[index];
  if (typeof ratio === "number") return compressedAttention(config, hidden, ratio);
  const linear = config.section("linear_attn_config");
  if (linear?.list("kda_layers")?.includes(index + 1)) return kimiDelta(linear, hidden);
  if (config.count("kv_lora_rank")) return latentAttention(config, hidden);

  const type = layerType(config, index);
  if (type === "linear_attention" && config.count("linear_num_value_heads")) return deltaNet(config, hidden);
  if (type === "sliding_attention" || type === "chunked_attention") {
    return groupedAttention(config, hidden, config.required("sliding_window", "attention_chunk_size"));
  }
  if (type !== "full_attention") notes.add(`layers of type ${type} are not modelled, and count as full attention`);
  const full = groupedAttention(config, hidden);
  const sparse = config.section("sparse_attention_config");
  return sparse?.list("sparse_attention_freq")?.[index] ? withBlockIndexer(full, sparse, hidden) : full;
}

function layerType(config: ConfigFields, index: number): string {
  const listed = config.list("layer_types")?.[index];
  if (listed !== undefined) return String(listed);
  const fullEvery = (interval: number, otherwise: string): string =>
    (index + 1) % interval === 0 ? "full_attention" : otherwise;

  const pattern = config.list("hybrid_layer_pattern");
  if (pattern) return pattern[index] ? "sliding_attention" : "full_attention";
  const linearInterval = config.count("full_attention_interval");
  if (linearInterval) return fullEvery(linearInterval, "linear_attention");
  if (config.count("attention_chunk_size")) {
    return fullEvery(config.count("nope_layer_interval") ?? 4, "chunked_attention");
  }
  if (config.flag("use_sliding_window") === false || !config.count("sliding_window")) return "full_attention";
  if (index < (config.count("max_window_layers") ?? 0)) return "full_attention";
  return fullEvery(config.count("sliding_window_pattern") ?? Number.POSITIVE_INFINITY, "sliding_attention");
}

/** Multi-head, grouped-query or multi-query attention. A sliding layer may have head sizes of its own. */
function groupedAttention(config: ConfigFields, hidden: number, window?: number): MixerLayer {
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
function withBlockIndexer(layer: MixerLayer, sparse: ConfigFields, hidden: number): MixerLayer {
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
function latentAttention(config: ConfigFields, hidden: number): MixerLayer {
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
function compressedAttention(config: ConfigFields, hidden: number, ratio: number): MixerLayer {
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

function withIndexer(layer: MixerLayer, config: ConfigFields, hidden: number, pooling: number): MixerLayer {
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

/** A layer that keeps a state of fixed size in place of a KV cache. */
function recurrent(params: number, heads: number, state: number): MixerLayer {
  const noCache = { kvWidth: 0, prefillWidth: 0, decodeWidth: 0 };
  return { ...plainLayer, ...noCache, params, kernels: 9, products: 3, heads, kvHeads: heads, state };
}

/** Gated DeltaNet, as in Qwen3-Next and Qwen3.5. */
function deltaNet(config: ConfigFields, hidden: number): MixerLayer {
  const heads = config.required("linear_num_value_heads");
  const keyWidth = config.required("linear_key_head_dim");
  const keys = config.required("linear_num_key_heads") * keyWidth;
  const values = heads * config.required("linear_value_head_dim");
  return recurrent(hidden * (2 * keys + 3 * values + 2 * heads), heads, values * keyWidth);
}

/** Kimi Delta Attention. */
function kimiDelta(linear: ConfigFields, hidden: number): MixerLayer {
  const heads = linear.required("num_heads");
  const width = linear.required("head_dim");
  const inner = heads * width;
  const lowRank = width * (hidden + inner);
  const gate = linear.flag("use_full_rank_gate") ? hidden * inner : lowRank;
  return recurrent(4 * hidden * inner + lowRank + gate + hidden * heads, heads, inner * width);
}

/** Mamba-2, as in Nemotron-H. */
function mamba(config: ConfigFields, hidden: number): MixerLayer {
  const heads = config.required("mamba_num_heads");
  const inner = heads * config.required("mamba_head_dim");
  const stateSize = config.required("ssm_state_size");
  const selectors = 2 * config.required("n_groups") * stateSize + heads;
  return recurrent(hidden * (3 * inner + selectors), heads, inner * stateSize);
}
