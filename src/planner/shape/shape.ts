import { sumOf } from "../../support/collections.js";

export const precisions = ["f32", "bf16", "fp8", "fp4", "int8", "int4"] as const;
export type Precision = (typeof precisions)[number];

/** A set of identical layers that mix tokens, by attention of any kind or by a recurrence. Sizes are per layer. */
export interface Mixer {
  layers: number;
  params: number;
  /** The part of `params` that every rank holds when heads are sliced: latent projections and indexers. */
  unslicedParams: number;
  /** The part of `params` in the output projection, or 0 where it is not told apart. */
  outputParams: number;
  /** Kernels that a layer launches, its matrix products included. */
  kernels: number;
  products: number;
  heads: number;
  /** The cache can be cut this many ways by head. */
  kvHeads: number;
  /** Cached elements per token and KV head, keys and values together. */
  kvWidth: number;
  /** Multiply-adds per head for one query and one key. Latent attention decodes in the wider latent space. */
  prefillWidth: number;
  decodeWidth: number;
  /** The most tokens that are cached. */
  window: number;
  /** The most cached tokens that a query reads. */
  reach: number;
  /** Sparse attention's indexer scores every token: its cached elements and its multiply-adds per token. */
  indexWidth: number;
  indexWork: number;
  /** Elements of recurrent state per sequence. */
  state: number;
}

export interface Experts {
  layers: number;
  count: number;
  perToken: number;
  /** The parameters of one expert. */
  params: number;
  width: number;
  /** Elements of a token that go to an expert. */
  inputWidth: number;
}

/** What the cost model needs to know of a model. */
export interface ModelShape {
  type: string;
  layers: number;
  hidden: number;
  vocabulary: number;
  tiedEmbeddings: boolean;
  maxContextTokens: number;
  mixers: Mixer[];
  /** Feed-forward blocks that every token passes: dense layers and shared experts. `params` is their sum. */
  dense: { blocks: number; params: number; widths: number[] };
  experts?: Experts | undefined;
  /** Layers with a feed-forward part of any kind. */
  feedForwardLayers: number;
  /** The parameters of routers and norms. */
  smallParams: number;
  /** Attention and feed-forward read the same input and share one reduction, as in PaLM. */
  parallelBlocks: boolean;
  /** How the checkpoint is stored. */
  precision: Precision;
  keepsAttentionWide: boolean;
  /** The side of a square of weights that share one scale, in a checkpoint that is quantised by blocks. */
  weightBlock?: number | undefined;
  /** The size of a vision encoder, whose weights are not counted. What the config does not give is taken from ViT-L. */
  vision?: { layers: number; hidden: number } | undefined;
  /** Whether the config names Python code that comes with the checkpoint. */
  hasOwnCode: boolean;
  /** Features of the config that the figures leave out or approximate. */
  notes: string[];
}

export interface ParamCounts {
  totalParams: number;
  /** The parameters that one token uses, both embedding tables included. */
  activeParams: number;
  embeddingParams: number;
}

export function countParams(shape: ModelShape): ParamCounts {
  const { experts } = shape;
  const embeddingParams = shape.vocabulary * shape.hidden * (shape.tiedEmbeddings ? 1 : 2);
  const mixers = sumOf(shape.mixers, (mixer) => mixer.layers * mixer.params);
  const always = embeddingParams + mixers + shape.dense.params + shape.smallParams;
  const perExpert = experts ? experts.layers * experts.params : 0;
  return {
    totalParams: always + perExpert * (experts?.count ?? 0),
    activeParams: always + perExpert * (experts?.perToken ?? 0),
    embeddingParams,
  };
}
