import { range } from "../support/collections.js";
import { type ModelConfig, moeAt } from "./config.js";

/** Each role's place in a Transformers model, under `model.layers.N.` when it belongs to a layer. */
const modules = {
  embedding: "model.embed_tokens",
  attentionNorm: "input_layernorm",
  query: "self_attn.q_proj",
  key: "self_attn.k_proj",
  value: "self_attn.v_proj",
  queryNorm: "self_attn.q_norm",
  keyNorm: "self_attn.k_norm",
  attentionOutput: "self_attn.o_proj",
  feedForwardNorm: "post_attention_layernorm",
  denseGate: "mlp.gate_proj",
  denseUp: "mlp.up_proj",
  denseDown: "mlp.down_proj",
  router: "mlp.gate",
  expertGate: "gate_proj",
  expertUp: "up_proj",
  expertDown: "down_proj",
  finalNorm: "model.norm",
  head: "lm_head",
} as const;

export type TensorRole = keyof typeof modules;

/** A row-major matrix of [outputs, inputs], however the checkpoint stores it. A norm's vector is one row. */
export interface TensorSpec {
  /** The same in every family: the name that Qwen3-MoE gives it, with experts stored singly. */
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
  return `${inLayer}${inExpert}${modules[role]}.weight`;
}

/** Every weight of a model, in the order of the forward pass. With tied embeddings there is no `head`. */
export function tensorCatalogue(config: ModelConfig): TensorSpec[] {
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

function attention({ hiddenSize, heads, kvHeads, headDim, qkNorm }: ModelConfig, layer: number): TensorSpec[] {
  return [
    spec("attentionNorm", 1, hiddenSize, layer),
    spec("query", heads * headDim, hiddenSize, layer),
    spec("key", kvHeads * headDim, hiddenSize, layer),
    spec("value", kvHeads * headDim, hiddenSize, layer),
    ...(qkNorm ? [spec("queryNorm", 1, headDim, layer), spec("keyNorm", 1, headDim, layer)] : []),
    spec("attentionOutput", hiddenSize, heads * headDim, layer),
  ];
}

function feedForward(config: ModelConfig, layer: number): TensorSpec[] {
  const { hiddenSize, denseWidth } = config;
  const norm = spec("feedForwardNorm", 1, hiddenSize, layer);
  const moe = moeAt(config, layer);
  if (!moe) {
    return [
      norm,
      spec("denseGate", denseWidth, hiddenSize, layer),
      spec("denseUp", denseWidth, hiddenSize, layer),
      spec("denseDown", hiddenSize, denseWidth, layer),
    ];
  }
  const experts = range(moe.experts).flatMap((expert) => [
    spec("expertGate", moe.expertWidth, hiddenSize, layer, expert),
    spec("expertUp", moe.expertWidth, hiddenSize, layer, expert),
    spec("expertDown", hiddenSize, moe.expertWidth, layer, expert),
  ]);
  return [norm, spec("router", moe.experts, hiddenSize, layer), ...experts];
}

function spec(role: TensorRole, rows: number, columns: number, layer?: number, expert?: number): TensorSpec {
  return { name: tensorName(role, layer, expert), role, layer, expert, rows, columns };
}
