import type { KernelProgram, Kernels } from "../kernels.js";
import { attention, mergeAttention, writePages } from "./attention.js";
import { feedForward, matmul, mixture, rmsNorm, rotary, route } from "./layers.js";
import { add, clear, copy, gather, scatterAdd } from "./rows.js";
import { gumbelMax, largest, logSumExp, nucleus } from "./sampling.js";

function program(): KernelProgram {
  const calls: (() => void)[] = [];
  return {
    add(call): void {
      call();
      calls.push(call);
    },
    play(): void {
      for (const call of calls) call();
    },
  };
}

/** The reference that native kernels are tested against, and the fallback where they cannot be built. */
export const referenceKernels: Kernels = {
  name: "typescript",
  program,
  matmul,
  feedForward,
  mixture,
  route,
  rmsNorm,
  rotary,
  writePages,
  attention,
  mergeAttention,
  gather,
  add,
  clear,
  scatterAdd,
  copy,
  logSumExp,
  largest,
  nucleus,
  gumbelMax,
};
