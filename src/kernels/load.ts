import { InputError } from "../support/errors.js";
import type { BackwardKernels, Kernels } from "./kernels.js";
import { loadAddon, nativeBackwardKernels, nativeKernels } from "./native.js";
import * as referenceBackward from "./reference/backward.js";
import { referenceKernels } from "./reference/index.js";

let natives: Kernels[] | undefined;
let warned = false;

/** Every implementation that this machine can run, fastest first. */
export function availableKernels(): Kernels[] {
  natives ??= Object.entries(loadAddon().addon?.kernels ?? {}).map(([name, binding]) => nativeKernels(name, binding));
  return [...natives, referenceKernels];
}

/** The kernels of that name, or else the fastest. A thread is warned once if those are the TypeScript ones. */
export function loadKernels(name: string | undefined = process.env.MOESHIFT_KERNELS): Kernels {
  const available = availableKernels();
  const kernels = available.find((candidate) => !name || candidate.name === name);
  if (!kernels) {
    const names = available.map((candidate) => candidate.name).join(", ");
    throw new InputError(`there are no "${name}" kernels on this machine; MOESHIFT_KERNELS may be ${names}`);
  }
  const { failure } = loadAddon();
  if (!name && failure && !warned) {
    warned = true;
    process.emitWarning(
      `The native kernels ${failure}, so matrix products, attention and sampling run in TypeScript, ` +
        "tens of times slower. Install a C++ compiler and run `moeshift kernels`.",
    );
  }
  return kernels;
}

export type TrainingKernels = Kernels & BackwardKernels;

/** Adds the backward kernels of the same instruction set. */
export function withBackward(kernels: Kernels): TrainingKernels {
  const addon = loadAddon().addon?.kernels[kernels.name];
  return { ...kernels, ...(addon ? nativeBackwardKernels(addon) : referenceBackward) };
}
