import { availableParallelism, totalmem } from "node:os";
import { loadKernels, measureMemoryBandwidth, newMatrix } from "../kernels/index.js";
import { type Accelerator, typicalCpu } from "./accelerators.js";

const width = 1024;
const tokens = 64;
const repeats = 12;

/** One core of this machine, timed with the built-in engine's kernels. `devices` ranks share its memory. */
export function measureCpu(devices: number): Accelerator {
  const kernels = loadKernels();
  const [input, output] = [newMatrix("f32", tokens, width), newMatrix("f32", tokens, width)];
  const weight = newMatrix("bf16", width, width);
  input.data.fill(1);
  weight.data.fill(0x3f80);
  let bestMs = Number.POSITIVE_INFINITY;
  for (let repeat = 0; repeat < repeats; repeat++) {
    const start = performance.now();
    kernels.matmul(input, weight, output);
    bestMs = Math.min(bestMs, performance.now() - start);
  }
  return {
    ...typicalCpu,
    memoryBytes: Math.min(totalmem(), process.constrainedMemory() || totalmem()) / devices,
    memoryBytesPerSecond: measureMemoryBandwidth(),
    flops: { bf16: (2000 * tokens * width * width) / bestMs },
    sharedCores: availableParallelism(),
    source: `measured here with the ${kernels.name} kernels`,
  };
}
