import type { Kernels } from "./kernels.js";
import { plainKernels } from "./plain/index.js";

/** The fastest kernels that this machine can run. */
export function loadKernels(): Kernels {
  return plainKernels;
}
