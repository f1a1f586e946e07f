import type { KernelProgram, Kernels } from "../kernels.js";
import * as attention from "./attention.js";
import * as layers from "./layers.js";
import { add, clear, copy, gather, scatterAdd } from "./rows.js";
import * as sampling from "./sampling.js";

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
  ...layers,
  ...attention,
  ...sampling,
  gather,
  add,
  clear,
  scatterAdd,
  copy,
};
