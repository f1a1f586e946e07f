/** DeepSeek's grouped top-k: scores are sigmoids, a bias steers the choice, and only the best groups take part. */
export interface GroupedRouting {
  groups: number;
  groupsPerToken: number;
  /** Multiplies the kept weights. */
  scale: number;
}

/** Unless it is `grouped`, the router takes a softmax over all experts and keeps the largest `expertsPerToken`. */
export interface MoeConfig {
  experts: number;
  expertsPerToken: number;
  /** The inner width of one expert. */
  expertWidth: number;
  /** The kept weights are divided by their sum. */
  normalizeTopK: boolean;
  /** The layers that have experts, ascending and never empty. The others have a dense block. */
  layers: number[];
  grouped?: GroupedRouting;
  /** The shared expert, which every token passes through. If `gated`, a sigmoid gate scales its output. */
  shared?: { width: number; gated: boolean };
}

/**
 * Multi-head latent attention (MLA). A head's key is [plain, rotary]. The plain ("nope") part and the value expand from
 * a cached latent vector of width `rank`, and all heads share the rotary part.
 */
export interface MlaConfig {
  /** Queries pass through a bottleneck of this width, if there is one. */
  queryRank?: number;
  rank: number;
  plainDim: number;
  rotaryDim: number;
  valueDim: number;
  /** The rotation pairs neighbouring columns, and not the two halves. */
  interleaved: boolean;
  /** Multiplies the scores. */
  scale: number;
}

/** How RoPE's frequencies are lowered so that a model reaches past the context that it was first trained on. */
export type RopeScaling =
  | { type: "linear"; factor: number }
  | { type: "llama3"; factor: number; originalContext: number; lowTurns: number; highTurns: number }
  | YarnScaling;

/** Peng et al., "YaRN", with the options of Transformers. */
export interface YarnScaling {
  type: "yarn";
  factor: number;
  originalContext: number;
  /** A pair that turns fewer times than this in the original context is slowed by the whole factor. */
  lowTurns: number;
  /** A pair that turns more often than this keeps its frequency. */
  highTurns: number;
  /** The ramp between the two starts and ends on whole pairs. */
  truncate: boolean;
  /** Multiplies the cosine and the sine. */
  gain: number;
}

export interface SlidingWindow {
  /** A query sees this many keys, its own included. */
  tokens: number;
  /** Ascending and never empty. The other layers see the whole sequence. */
  layers: number[];
}

/**
 * A decoder with RMS norms, rotary embeddings and SwiGLU blocks, as the built-in engine and the trainer see it. It is
 * plain data, in which a feature that the model lacks is absent. parse-config.ts makes it from a config.json.
 */
export interface ModelConfig {
  /** The `model_type`, which is a key of `families`. */
  family: string;
  /** The number of logits, which may be more than the tokenizer has tokens. */
  vocabSize: number;
  hiddenSize: number;
  layers: number;
  heads: number;
  /** With latent attention there is one KV head, and `headDim` is its width: the latent and the rotary key. */
  kvHeads: number;
  headDim: number;
  contextLength: number;
  normEpsilon: number;
  ropeTheta: number;
  /** Queries and keys pass through an RMS norm, head by head, before the rotation. */
  qkNorm: boolean;
  /** Queries and keys pass through an RMS norm that takes all heads as one vector. */
  qkNormAcrossHeads?: true;
  /** Queries, keys and values are clamped to ± this, after any norm. */
  clipQkv?: number;
  qkvBias?: true;
  outputBias?: true;
  ropeScaling?: RopeScaling;
  window?: SlidingWindow;
  latent?: MlaConfig;
  /** The embedding is also the output head. */
  tiedEmbeddings: boolean;
  /** The inner width of a dense feed-forward block. */
  denseWidth: number;
  /** The three projections of a dense feed-forward block have biases. */
  mlpBias?: true;
  moe?: MoeConfig;
}

/** The experts of a layer, or undefined if the layer is dense. */
export function moeAt(config: ModelConfig, layer: number): MoeConfig | undefined {
  return config.moe?.layers.includes(layer) ? config.moe : undefined;
}

/** What a layer keeps for each token and KV head, and how far back its queries look. */
export interface KvShape {
  keyWidth: number;
  valueWidth: number;
  /** A value is the first `valueWidth` elements of its key, as in latent attention, and is not stored again. */
  valuesInKeys: boolean;
  /** A query sees this many positions, its own included. */
  window?: number;
}

export function kvShapeOf({ headDim, latent, window }: ModelConfig, layer: number): KvShape {
  const shape = { keyWidth: headDim, valueWidth: latent?.rank ?? headDim, valuesInKeys: latent !== undefined };
  return window?.layers.includes(layer) ? { ...shape, window: window.tokens } : shape;
}

/** The number of elements that the KV cache stores for each token and KV head. */
export function storedWidth({ keyWidth, valueWidth, valuesInKeys }: KvShape): number {
  return valuesInKeys ? keyWidth : keyWidth + valueWidth;
}
