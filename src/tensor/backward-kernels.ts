import type { Rows } from "./matrix.js";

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
