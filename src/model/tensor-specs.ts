import { range } from "../support/collections.js";
import { type MlaConfig, type ModelConfig, moeAt } from "./config.js";

/** The module of each role in a Transformers model. A layer's modules are under `model.layers.N.`. */
const modules = {
  embedding: "model.embed_tokens",
  attentionNorm: "input_layernorm",
  query: "self_attn.q_proj",
  key: "self_attn.k_proj",
  value: "self_attn.v_proj",
  queryBias: "self_attn.q_proj",
  keyBias: "self_attn.k_proj",
  valueBias: "self_attn.v_proj",
  queryLatent: "self_attn.q_a_proj",
  queryLatentBias: "self_attn.q_a_proj",
  queryLatentNorm: "self_attn.q_a_layernorm",
  queryExpansion: "self_attn.q_b_proj",
  latent: "self_attn.kv_a_proj_with_mqa",
  latentBias: "self_attn.kv_a_proj_with_mqa",
  latentNorm: "self_attn.kv_a_layernorm",
  latentExpansion: "self_attn.kv_b_proj",
  queryNorm: "self_attn.q_norm",
  keyNorm: "self_attn.k_norm",
  attentionOutput: "self_attn.o_proj",
  attentionOutputBias: "self_attn.o_proj",
  feedForwardNorm: "post_attention_layernorm",
  denseGate: "mlp.gate_proj",
  denseUp: "mlp.up_proj",
  denseDown: "mlp.down_proj",
  denseGateBias: "mlp.gate_proj",
  denseUpBias: "mlp.up_proj",
  denseDownBias: "mlp.down_proj",
  router: "mlp.gate",
  routerBias: "mlp.gate",
  sharedGate: "mlp.shared_expert.gate_proj",
  sharedUp: "mlp.shared_expert.up_proj",
  sharedDown: "mlp.shared_expert.down_proj",
  sharedRouter: "mlp.shared_expert_gate",
  expertGate: "gate_proj",
  expertUp: "up_proj",
  expertDown: "down_proj",
  finalNorm: "model.norm",
  head: "lm_head",
} as const;

export type TensorRole = keyof typeof modules;

/** One weight, as a row-major matrix of [outputs, inputs] however it is stored. A norm or a bias is one row. */
export interface TensorSpec {
  /** The name is the same in every family. It is the one that Qwen's models use, with a tensor for each expert. */
  name: string;
  role: TensorRole;
  layer?: number;
  expert?: number;
  rows: number;
  columns: number;
}

export function tensorName(role: TensorRole, layer?: number, expert?: number): string {
  const inLayer = layer === undefined ? "" : `model.layers.${layer}.`;
  const inExpert = expert === undefined ? "" : `mlp.experts.${expert}.`;
  const parameter = role === "routerBias" ? "e_score_correction_bias" : isBias(role) ? "bias" : "weight";
  return `${inLayer}${inExpert}${modules[role]}.${parameter}`;
}

/** Every weight of a model, in the order of the forward pass. With tied embeddings there is no `head`. */
export function tensorSpecsOf(config: ModelConfig): TensorSpec[] {
  const { vocabSize, hiddenSize } = config;
  return [
    spec("embedding", vocabSize, hiddenSize),
    ...range(config.layers).flatMap((layer) => [...attention(config, layer), ...feedForward(config, layer)]),
    spec("finalNorm", 1, hiddenSize),
    ...(config.tiedEmbeddings ? [] : [spec("head", vocabSize, hiddenSize)]),
  ];
}

export function isNorm(role: TensorRole): boolean {
  return role.endsWith("Norm");
}

export function isBias(role: TensorRole): boolean {
  return role.endsWith("Bias");
}

type Shape = [role: TensorRole, rows: number, columns: number, present?: boolean];

function attention(config: ModelConfig, layer: number): TensorSpec[] {
  const { hiddenSize, heads, headDim, latent, outputBias } = config;
  const shapes: Shape[] = [
    ["attentionNorm", 1, hiddenSize],
    ...(latent ? latentProjections(config, latent) : projections(config)),
    ["attentionOutput", hiddenSize, heads * (latent?.valueDim ?? headDim)],
    ["attentionOutputBias", 1, hiddenSize, outputBias === true],
  ];
  return shapes.flatMap(([role, rows, columns, present = true]) => (present ? spec(role, rows, columns, layer) : []));
}

function projections(config: ModelConfig): Shape[] {
  const { hiddenSize, heads, kvHeads, headDim, qkNorm, qkNormAcrossHeads } = config;
  const [biased, normed] = [config.qkvBias === true, qkNorm || qkNormAcrossHeads === true];
  const [queries, keys] = [heads * headDim, kvHeads * headDim];
  return [
    ["query", queries, hiddenSize],
    ["key", keys, hiddenSize],
    ["value", keys, hiddenSize],
    ["queryBias", 1, queries, biased],
    ["keyBias", 1, keys, biased],
    ["valueBias", 1, keys, biased],
    ["queryNorm", 1, qkNorm ? headDim : queries, normed],
    ["keyNorm", 1, qkNorm ? headDim : keys, normed],
  ];
}

function latentProjections({ hiddenSize, heads, qkvBias }: ModelConfig, latent: MlaConfig): Shape[] {
  const { queryRank = 0, rank, plainDim, rotaryDim, valueDim } = latent;
  const queries = heads * (plainDim + rotaryDim);
  const [narrowed, biased] = [queryRank > 0, qkvBias === true];
  return [
    ["query", queries, hiddenSize, !narrowed],
    ["queryLatent", queryRank, hiddenSize, narrowed],
    ["queryLatentBias", 1, queryRank, narrowed && biased],
    ["queryLatentNorm", 1, queryRank, narrowed],
    ["queryExpansion", queries, queryRank, narrowed],
    ["latent", rank + rotaryDim, hiddenSize],
    ["latentBias", 1, rank + rotaryDim, biased],
    ["latentNorm", 1, rank],
    ["latentExpansion", heads * (plainDim + valueDim), rank],
  ];
}

function feedForward(config: ModelConfig, layer: number): TensorSpec[] {
  const { hiddenSize, denseWidth, mlpBias } = config;
  const swiglu = (kind: "dense" | "expert" | "shared", width: number, expert?: number): TensorSpec[] => [
    spec(`${kind}Gate`, width, hiddenSize, layer, expert),
    spec(`${kind}Up`, width, hiddenSize, layer, expert),
    spec(`${kind}Down`, hiddenSize, width, layer, expert),
  ];
  const norm = spec("feedForwardNorm", 1, hiddenSize, layer);
  const moe = moeAt(config, layer);
  if (!moe) {
    const biases = [
      spec("denseGateBias", 1, denseWidth, layer),
      spec("denseUpBias", 1, denseWidth, layer),
      spec("denseDownBias", 1, hiddenSize, layer),
    ];
    return [norm, ...swiglu("dense", denseWidth), ...(mlpBias ? biases : [])];
  }
  return [
    norm,
    spec("router", moe.experts, hiddenSize, layer),
    ...range(moe.experts).flatMap((expert) => swiglu("expert", moe.expertWidth, expert)),
    ...(moe.grouped ? [spec("routerBias", 1, moe.experts, layer)] : []),
    ...(moe.shared ? swiglu("shared", moe.shared.width) : []),
    ...(moe.shared?.gated ? [spec("sharedRouter", 1, hiddenSize, layer)] : []),
  ];
}

function spec(role: TensorRole, rows: number, columns: number, layer?: number, expert?: number): TensorSpec {
  return { name: tensorName(role, layer, expert), role, layer, expert, rows, columns };
}
