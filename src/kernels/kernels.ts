import type { Elements, FloatType, Matrix, Rows } from "./matrix.js";

/** One gated feed-forward block. */
export interface Expert {
  /** [inner, hidden] */
  gate: Matrix;
  /** [inner, hidden] */
  up: Matrix;
  /** [hidden, inner] */
  down: Matrix;
}

/** An expert and the rows that are routed to it. A dense layer is one expert that takes every row. */
export interface ExpertWork extends Expert {
  rows: Int32Array;
  /** One per entry of `rows`. */
  weights: Float32Array;
}

/** Each token's experts and their weights, both [tokens × perToken]. */
export interface TopKOutput {
  perToken: number;
  ids: Int32Array;
  weights: Float32Array;
}

/**
 * The keys, or the values, of one layer. Head h of slot s in page p is the `width` elements at
 * `p * pageStride + h * headStride + s * slotStride`. A `slotStride` equal to `width` is fastest.
 * Keys and values may share memory, as they do in latent attention.
 */
export interface KvPages {
  dtype: FloatType;
  data: Elements<FloatType>;
  heads: number;
  width: number;
  /** Slots per page. */
  pageSize: number;
  pageStride: number;
  headStride: number;
  slotStride: number;
}

/** One sequence of a batch. Its queries are the rows that follow those of the segment before. */
export interface AttentionSegment {
  queryCount: number;
  keyCount: number;
  /** Key i is in slot `i % pageSize` of page `pages[floor(i / pageSize)]`. */
  pages: Int32Array;
  /**
   * Each key's position in its sequence, in any order. Without it, key i is at position i, and the keys after the last
   * query may hold anything.
   */
  keyPositions?: Int32Array;
}

/** The arguments of paged, causal attention over a batch of sequences. */
export interface AttentionCall {
  /** [tokens, heads × keys.width]. Each run of `heads / keys.heads` heads shares a KV head. */
  queries: Rows;
  /** Each query's position. It sees the keys at `position - window < key position <= position`. */
  positions: Int32Array;
  keys: KvPages;
  values: KvPages;
  segments: readonly AttentionSegment[];
  /** Multiplies the scores, usually 1/√width. */
  scale: number;
  window?: number;
  /** [tokens, heads × values.width]. Zeros for a query that sees no key. */
  out: Rows;
  /** [tokens, heads]. −∞ for a query that sees no key. */
  logSumExp?: Rows;
}

/** Attention over some of the keys. */
export interface PartialAttention {
  out: Rows;
  logSumExp: Rows;
}

/**
 * A recorded run of kernel calls, from which graphs of decode steps are built. Playing it makes the calls again, on
 * whatever the same memory then holds, with almost no overhead for each.
 */
export interface KernelProgram {
  /** Runs `call`, which calls one kernel that returns nothing, and records that kernel call. */
  add(call: () => void): void;
  play(): void;
}

/**
 * Synchronous, single-threaded float32 arithmetic. A row's result never depends on the rest of its batch.
 * Outputs must not overlap inputs, except where a kernel allows it. Native kernels throw a RangeError, before writing
 * anything, for a size or an index that does not fit.
 */
export interface Kernels {
  /** `avx512`, `avx2`, `portable` or `typescript`. */
  readonly name: string;
  program(): KernelProgram;

  /** out = x · weightᵀ, or out += with `accumulate`. x is [tokens, in] and weight is [out, in]. */
  matmul(x: Rows, weight: Matrix, out: Rows, accumulate?: boolean): void;
  /** For each expert in turn: out[rows[i]] += weights[i] · down(silu(gate(x[rows[i]])) ⊙ up(x[rows[i]])). */
  feedForward(x: Rows, experts: readonly ExpertWork[], out: Rows): void;
  /** A fused MoE: `feedForward` for each chosen expert, in the order of their ids. `experts` must never change. */
  mixture(x: Rows, experts: readonly Expert[], choices: TopKOutput, out: Rows): void;
  /**
   * Softmax over each row, then its `topK` largest, likeliest first and the lower index on a tie, into `ids` and
   * `weights`, both [tokens × topK]. With `normalize`, a row's weights sum to 1.
   */
  route(logits: Rows, topK: number, normalize: boolean, ids: Int32Array, weights: Float32Array): void;

  /** Normalises each run of `weight.cols` columns: a whole row, or each head. `weight` is one row; `out` may be `x`. */
  rmsNorm(x: Rows, weight: Matrix, epsilon: number, out: Rows): void;
  /**
   * In place, in each head: rotates the pair (i, i + n) by `position × inverseFrequencies[i]`, for n frequencies.
   * `scale` multiplies the cosine and the sine. Columns of a head past 2n stay as they are.
   */
  rotary(x: Rows, headWidth: number, positions: Int32Array, inverseFrequencies: Float32Array, scale: number): void;

  /** Writes row i of x, [tokens, heads × width], to slot `slots[i] % pageSize` of page `floor(slots[i] / pageSize)`. */
  writePages(x: Rows, slots: Int32Array, pages: KvPages): void;
  attention(attention: AttentionCall): void;
  /** Makes `total` the attention over its own keys and those of `part`. */
  mergeAttention(part: PartialAttention, total: PartialAttention): void;

  /** out[i] = table[ids[i]], as in an embedding lookup. An id of −1 gives zeros, for a row that another rank holds. */
  gather(table: Matrix, ids: Int32Array, out: Rows): void;
  /** out += x. A bias is an `x` with a stride of 0. */
  add(x: Matrix, out: Rows): void;
  /** out = 0 */
  clear(out: Rows): void;
  /** out[rows[i]] += x[i] */
  scatterAdd(x: Rows, rows: Int32Array, out: Rows): void;
  /**
   * Copies between views of one shape: bit for bit when the types agree, and otherwise rounding to nearest even.
   * Into `i8` it quantises, with a row's scale at max |x| / 127.
   */
  copy(source: Matrix, target: Matrix): void;

  /** log Σ exp((x − shift) / temperature) over the x ≥ floor. */
  logSumExp(logits: Float32Array, shift: number, temperature: number, floor: number): number;
  /** Fills `ids` with the indexes of the largest logits, largest first and the lower index on a tie. */
  largest(logits: Float32Array, ids: Int32Array): void;
  /** The greatest c for which the x ≥ c hold at least `mass` of Σ exp((x − shift) / temperature) over the x ≥ floor. */
  nucleus(logits: Float32Array, shift: number, temperature: number, floor: number, mass: number): number;
  /** The i that maximises (x[i] − shift) / temperature + gumbel(key, i) over the x ≥ floor. */
  gumbelMax(logits: Float32Array, shift: number, temperature: number, floor: number, key: NoiseKey): number;
}

/** The key of the sampling noise for one draw: two unsigned 32-bit words. */
export type NoiseKey = readonly [number, number];

/** Causal attention over one whole sequence, as `Kernels.attention` left it. The three gradients are added to. */
export interface AttentionGradient {
  headWidth: number;
  scale: number;
  queries: Rows;
  keys: Rows;
  values: Rows;
  out: Rows;
  logSumExp: Rows;
  dOut: Rows;
  dQueries: Rows;
  dKeys: Rows;
  dValues: Rows;
}

/** Adam's running means of the gradient and of its square. */
export interface Moments {
  first: Float32Array;
  second: Float32Array;
}

/** What training needs beyond `Kernels`. A name that starts with d is the loss's gradient by that value. */
export interface BackwardKernels {
  /** out += a · b, or aᵀ · b. */
  addProduct(a: Rows, transposed: boolean, b: Rows, out: Rows): void;
  /** out[i] = a[i] · b[i] */
  dotRows(a: Rows, b: Rows, out: Float32Array): void;
  /** x[i] *= scales[i] */
  scaleRows(x: Rows, scales: Float32Array): void;
  /** In place. */
  softmaxRows(x: Rows, temperature: number): void;
  /** out = silu(gates) ⊙ ups */
  swiglu(gates: Rows, ups: Rows, out: Rows): void;
  /** Replaces `gates` and `ups` by their gradients. */
  swigluBackward(gates: Rows, ups: Rows, dOut: Rows): void;
  /** Turns `d` from the gradient of the norm's output into that of `x`, and adds to `dWeight`. */
  rmsNormBackward(x: Rows, weight: Float32Array, epsilon: number, d: Rows, dWeight: Float32Array): void;
  attentionBackward(call: AttentionGradient): void;
  /** first += firstGain · gradient; second += secondGain · gradient² */
  foldMoments(gradient: Float32Array, firstGain: number, secondGain: number, moments: Moments): void;
  /** weights = keep · weights − stepSize · first / (√second + epsilon) */
  adamStep(weights: Float32Array, moments: Moments, stepSize: number, epsilon: number, keep: number): void;
}
