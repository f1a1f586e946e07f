import type { Kernels } from "../kernels.js";
import { attention, mergeAttention, writePages } from "./attention.js";
import { feedForward, matmul, rmsNorm, rotary, route } from "./layers.js";
import { add, copy, gather, scatterAdd } from "./rows.js";
import { gumbelMax, largest, logSumExp, nucleus } from "./sampling.js";

/** The reference that native kernels are tested against, and the fallback where they cannot be built. */
export const plainKernels: Kernels = {
  name: "typescript",
  matmul,
  feedForward,
  route,
  rmsNorm,
  rotary,
  writePages,
  attention,
  mergeAttention,
  gather,
  add,
  scatterAdd,
  copy,
  logSumExp,
  largest,
  nucleus,
  gumbelMax,
};
