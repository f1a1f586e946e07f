import { type Layer, plainLayer } from "./attention.js";
import type { Fields } from "./fields.js";

/** A layer that keeps a state of fixed size in place of a KV cache. */
function recurrent(params: number, heads: number, state: number): Layer {
  const noCache = { kvWidth: 0, prefillWidth: 0, decodeWidth: 0 };
  return { ...plainLayer, ...noCache, params, kernels: 9, products: 3, heads, kvHeads: heads, state };
}

/** Gated DeltaNet, as in Qwen3-Next and Qwen3.5. */
export function deltaNet(config: Fields, hidden: number): Layer {
  const heads = config.required("linear_num_value_heads");
  const keyWidth = config.required("linear_key_head_dim");
  const keys = config.required("linear_num_key_heads") * keyWidth;
  const values = heads * config.required("linear_value_head_dim");
  return recurrent(hidden * (2 * keys + 3 * values + 2 * heads), heads, values * keyWidth);
}

/** Kimi Delta Attention. */
export function kimiDelta(linear: Fields, hidden: number): Layer {
  const heads = linear.required("num_heads");
  const width = linear.required("head_dim");
  const inner = heads * width;
  const lowRank = width * (hidden + inner);
  const gate = linear.flag("use_full_rank_gate") ? hidden * inner : lowRank;
  return recurrent(4 * hidden * inner + lowRank + gate + hidden * heads, heads, inner * width);
}

/** Mamba-2, as in Nemotron-H. */
export function mamba(config: Fields, hidden: number): Layer {
  const heads = config.required("mamba_num_heads");
  const inner = heads * config.required("mamba_head_dim");
  const stateSize = config.required("ssm_state_size");
  const selectors = 2 * config.required("n_groups") * stateSize + heads;
  return recurrent(hidden * (3 * inner + selectors), heads, inner * stateSize);
}
