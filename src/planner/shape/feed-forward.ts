import { range } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import type { Fields } from "./fields.js";
import type { ModelShape } from "./shape.js";

type FeedForward = Pick<ModelShape, "dense" | "experts" | "feedForwardLayers">;

export function readFeedForward(config: Fields, layers: number, hidden: number): FeedForward {
  const count = config.count("n_routed_experts", "num_local_experts", "num_experts") ?? 1;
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

  const width = config.required("moe_intermediate_size", "intermediate_size");
  const perToken = config.required("num_experts_per_tok", "num_experts_per_token", "top_k_experts", "moe_top_k");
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

function kindAt(config: Fields, index: number, hasExperts: boolean): "sparse" | "dense" | "none" {
  const block = config.text("hybrid_override_pattern")?.[index];
  if (block !== undefined) return ({ E: "sparse", "-": "dense" } as const)[block] ?? "none";
  if (!hasExperts) return "dense";
  const listed = config.list("moe_layer_freq");
  if (listed) return listed[index] ? "sparse" : "dense";
  const sparse =
    index >= (config.count("first_k_dense_replace") ?? 0) &&
    index % (config.count("moe_layer_freq") ?? 1) === 0 &&
    (index + 1) % (config.count("decoder_sparse_step", "interleave_moe_layer_step") ?? 1) === 0 &&
    !config.list("mlp_only_layers")?.includes(index);
  return sparse ? "sparse" : "dense";
}

/** The width of what runs beside the routed experts for every token. */
function sharedWidth(config: Fields, expertWidth: number): number {
  const stated = config.count(
    "shared_expert_intermediate_size",
    "moe_shared_expert_intermediate_size",
    "shared_intermediate_size",
    "share_expert_dim",
  );
  if (stated) return stated;
  if (config.flag("enable_moe_block")) return config.required("intermediate_size");
  const implied = config.text("model_type")?.startsWith("llama4") ? 1 : 0;
  return expertWidth * (config.count("n_shared_experts", "num_shared_experts") ?? implied);
}
