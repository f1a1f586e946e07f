import { at, groupBy, range } from "../../support/collections.js";
import { compressedAttention, groupedAttention, type Layer, latentAttention, withBlockIndexer } from "./attention.js";
import type { Fields } from "./fields.js";
import { deltaNet, kimiDelta, mamba } from "./recurrent.js";
import type { Mixer } from "./shape.js";

/** Each layer's token mixer, with like layers counted together. */
export function readMixers(config: Fields, layers: number, hidden: number, notes: Set<string>): Mixer[] {
  const all = range(layers).flatMap((index) => mixerAt(config, index, hidden, notes) ?? []);
  return [...groupBy(all, (layer) => JSON.stringify(layer)).values()].map((like) => ({
    ...at(like, 0),
    layers: like.length,
  }));
}

function mixerAt(config: Fields, index: number, hidden: number, notes: Set<string>): Layer | undefined {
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

function layerType(config: Fields, index: number): string {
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
