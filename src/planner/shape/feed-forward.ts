import { ConfigFields } from "../../model/loader/config-json.js";
import { range } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import type { ModelShape } from "./shape.js";

type FeedForward = Pick<ModelShape, "dense" | "experts" | "feedForwardLayers">;

/** The names that the families give each size. */
const countNames = ["n_routed_experts", "num_local_experts", "num_experts", "moe_num_experts", "num_routed_experts"];
const perTokenNames = [
  ...["num_experts_per_tok", "num_experts_per_token", "top_k_experts", "experts_per_token", "num_selected_experts"],
  ...["moe_top_k", "moe_topk", "moe_k", "moe_experts_per_token"],
];
const widthNames = [
  ...["moe_intermediate_size", "expert_intermediate_size", "expert_ffn_hidden_size", "moe_ffn_hidden_size"],
  ...["expert_hidden_dim", "moe_expert_inner_dim"],
];

export function readFeedForward(config: ConfigFields, layers: number, hidden: number): FeedForward {
  const count = expertCount(config);
  const kinds = range(layers).map((index) => kindAt(config, index, count > 1));
  const sparseLayers = kinds.filter((kind) => kind === "sparse").length;
  const denseLayers = kinds.filter((kind) => kind === "dense").length;
  // A gated block has three matrices; the plain activations come with two.
  const matrices = /^(relu2?|gelu)$/.test(config.text("mlp_hidden_act", "hidden_act") ?? "") ? 2 : 3;
  const denseWidth =
    denseLayers > 0 ? config.required("intermediate_size_mlp", "dense_intermediate_size", "intermediate_size") : 0;
  const denseParams = denseLayers * matrices * hidden * denseWidth;
  const feedForwardLayers = sparseLayers + denseLayers;
  const dense = { blocks: denseLayers, params: denseParams, widths: denseLayers > 0 ? [denseWidth] : [] };
  if (sparseLayers === 0) return { feedForwardLayers, dense };

  const width = config.required(...widthNames, "intermediate_size");
  const perToken = config.required(...perTokenNames);
  if (perToken > count) throw new InputError(`${config.source} routes a token to ${perToken} of ${count} experts`);
  const inputWidth = config.count("routed_expert_hidden_size", "moe_latent_size") ?? hidden;
  const besideWidth = sharedWidth(config, width);
  const shared = matrices * hidden * besideWidth + (inputWidth === hidden ? 0 : 2 * hidden * inputWidth);
  return {
    feedForwardLayers,
    dense: {
      blocks: denseLayers + (shared > 0 ? sparseLayers : 0),
      params: denseParams + sparseLayers * shared,
      widths: besideWidth > 0 ? [...dense.widths, besideWidth] : dense.widths,
    },
    experts: { layers: sparseLayers, count, perToken, width, inputWidth, params: matrices * inputWidth * width },
  };
}

/** A model with experts must never pass for a dense one, which would be many times smaller. */
function expertCount(config: ConfigFields): number {
  if (countNames.some((name) => config.has(name))) return config.count(...countNames) ?? 1;
  const signs = [...expertSizes(config), ...(/moe/i.test(config.text("model_type") ?? "") ? ["model_type"] : [])];
  if (signs.length === 0) return 1;
  throw new InputError(
    `${config.source} seems to have experts (${signs.join(", ")}), and does not say how many under a known name; add num_experts, num_experts_per_tok and moe_intermediate_size to a copy of it`,
  );
}

/** The fields that give some size of experts, in the config or one level into it. An encoder's do not count. */
function expertSizes(config: ConfigFields): string[] {
  const sizesIn = (fields: ConfigFields | undefined): string[] =>
    fields?.names.filter((name) => /expert|moe/i.test(name) && [fields.raw(name)].flat().some(isAboveOne)) ?? [];
  const nested = config.names
    .filter((name) => !/^(vision|audio|quantization)_config$/.test(name))
    .flatMap((name) => [config.raw(name)].flat().flatMap((part) => sizesIn(ConfigFields.of(part, config.source))));
  return [...new Set([...sizesIn(config), ...nested])];
}

function isAboveOne(value: unknown): boolean {
  return typeof value === "number" && value > 1;
}

function kindAt(config: ConfigFields, index: number, hasExperts: boolean): "sparse" | "dense" | "none" {
  const block = config.text("hybrid_override_pattern")?.[index];
  if (block !== undefined) return ({ E: "sparse", "-": "dense" } as const)[block] ?? "none";
  if (!hasExperts) return "dense";
  const listed = config.list("moe_layer_freq");
  if (listed) return listed[index] ? "sparse" : "dense";
  const type = config.list("mlp_layer_types")?.[index];
  if (type !== undefined) return type === "dense" ? "dense" : "sparse";
  // ERNIE marks the last layer with -1.
  const last = config.raw("moe_layer_end_index") === -1 ? undefined : config.count("moe_layer_end_index");
  const sparse =
    index >= (config.count("first_k_dense_replace", "moe_layer_start_index", "num_dense_layers") ?? 0) &&
    index <= (last ?? index) &&
    index % (config.count("expert_layer_period") ?? 1) === (config.count("expert_layer_offset") ?? 0) &&
    index % (config.count("moe_layer_freq") ?? 1) === 0 &&
    (index + 1) % (config.count("decoder_sparse_step", "interleave_moe_layer_step", "moe_layer_interval") ?? 1) === 0 &&
    !config.list("mlp_only_layers")?.includes(index);
  return sparse ? "sparse" : "dense";
}

/** The width of what runs beside the routed experts for every token. */
function sharedWidth(config: ConfigFields, expertWidth: number): number {
  const stated = config.count(
    "shared_expert_intermediate_size",
    "moe_shared_expert_intermediate_size",
    "shared_intermediate_size",
    "share_expert_dim",
  );
  if (stated) return stated;
  if (config.flag("enable_moe_block")) return config.required("intermediate_size");
  const implied = config.text("model_type")?.startsWith("llama4") ? 1 : 0;
  return (
    expertWidth *
    (config.count("n_shared_experts", "num_shared_experts", "moe_num_shared_experts", "num_shared_expert") ?? implied)
  );
}
