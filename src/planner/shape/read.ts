import { ConfigFields, readConfigJson } from "../../model/loader/config-json.js";
import { InputError } from "../../support/errors.js";
import { readFeedForward } from "./feed-forward.js";
import { readMixers } from "./mixers.js";
import type { ModelShape, Precision } from "./shape.js";

const maxLayers = 10_000;

const knownFamilies =
  /^(deepseek_v(2|3|32|4)|ernie4_5(_moe)?|gemma4|glm4_moe|glm_moe_dsa|gpt_oss|kimi_(k2|linear)|llama4?|mimo_v2_flash|minimax_m[23]|mistral|mixtral|nemotron_h|olmoe|phimoe|qwen[23](_5)?(_moe|_next)?|step3p7)(_text)?$/;

const unmodelled: [field: RegExp, note: string][] = [
  [/^(vision|audio)_config$/, "the vision and audio encoders are left out"],
  [/nextn_predict|mtp_(num|transformer)|num_mtp/, "multi-token prediction layers are left out, as is speculation"],
  [/^hc_mult$/, "hyper-connections are not modelled"],
  [/^num_hash_layers$/, "hash-routed layers count as routed ones"],
  [/^compress_ratios$/, "compressed attention is approximated by its pooled cache alone"],
  [/^attn_res_block_size$/, "attention over earlier layers' residuals is not modelled"],
  [/^num_kv_shared_layers$/, "layers that share a KV cache count as having their own"],
  [/^hidden_size_per_layer_input$/, "per-layer embeddings are left out"],
];

/** Reads a Hugging Face config.json, or the one in a folder. */
export async function readShape(path: string): Promise<ModelShape> {
  const file = await readConfigJson(path);
  return shapeOf(file.json, file.path);
}

/** Reads from any family's config what the cost model needs, and notes what it leaves out. `source` is for errors. */
export function shapeOf(json: unknown, source: string): ModelShape {
  const outer = ConfigFields.of(json, source);
  if (!outer) throw new InputError(`${source} is not a model's config.json: it holds no object`);
  const config = outer.section("text_config") ?? outer;
  const layers = config.required("num_hidden_layers");
  if (layers > maxLayers) throw new InputError(`${source}: num_hidden_layers may be at most ${maxLayers}`);
  const hidden = config.required("hidden_size");
  const type = config.text("model_type") ?? "unknown";

  const names = [...outer.names, ...config.names];
  const notes = new Set(unmodelled.filter(([field]) => names.some((name) => field.test(name))).map(([, note]) => note));
  if (!knownFamilies.test(type)) notes.add(`model type ${type} is not known, so only its common fields are modelled`);
  const feedForward = readFeedForward(config, layers, hidden);
  const mixers = readMixers(config, layers, hidden, notes);
  const routers = feedForward.experts ? feedForward.experts.layers * feedForward.experts.count * hidden : 0;
  const quantization = config.section("quantization_config") ?? outer.section("quantization_config");
  const exempt = quantization?.list("modules_to_not_convert") ?? quantization?.list("ignore") ?? [];
  return {
    type,
    layers,
    hidden,
    vocabulary: config.required("vocab_size"),
    tiedEmbeddings: config.flag("tie_word_embeddings") ?? outer.flag("tie_word_embeddings") ?? false,
    maxContextTokens: config.count("max_position_embeddings") ?? Number.POSITIVE_INFINITY,
    mixers,
    ...feedForward,
    smallParams: routers + (2 * layers + 1) * hidden,
    parallelBlocks: config.flag("parallel_attn") ?? config.flag("use_parallel_residual") ?? false,
    precision: storedPrecision(config, quantization, notes),
    keepsAttentionWide: exempt.some((module) => /self_attn(\.\*|\.q_proj)?$/.test(String(module))),
    weightBlock: quantization && weightBlockOf(quantization),
    vision: visionOf(outer.section("vision_config")),
    hasOwnCode: outer.section("auto_map") !== undefined,
    notes: [...notes],
  };
}

function visionOf(encoder: ConfigFields | undefined): ModelShape["vision"] {
  const size = (name: string): number | undefined => Number(encoder?.raw(name)) || undefined;
  return encoder && { layers: size("num_hidden_layers") ?? 24, hidden: size("hidden_size") ?? 1024 };
}

function weightBlockOf(quantization: ConfigFields): number | undefined {
  const weights = quantization.section("config_groups")?.section("group_0")?.section("weights");
  const sides = quantization.list("weight_block_size") ?? weights?.list("block_structure") ?? [];
  return Math.max(0, ...sides.filter((side) => typeof side === "number")) || undefined;
}

function storedPrecision(config: ConfigFields, quantization: ConfigFields | undefined, notes: Set<string>): Precision {
  if (config.text("expert_dtype") === "fp4") return "fp4";
  if (!quantization) return config.text("dtype", "torch_dtype") === "float32" ? "f32" : "bf16";
  const method = quantization.text("quant_algo", "quant_method")?.toLowerCase() ?? "unnamed";
  if (method.includes("fp4")) return "fp4";
  if (method.includes("fp8")) return "fp8";
  const weights = quantization.section("config_groups")?.section("group_0")?.section("weights") ?? quantization;
  const bits = weights.count("num_bits", "bits");
  if (bits === 4 || bits === 8) return `${weights.text("type") === "float" ? "fp" : "int"}${bits}`;
  notes.add(`quantisation method ${method} is not modelled, so weights count as bf16`);
  return "bf16";
}
