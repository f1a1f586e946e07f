import { InputError } from "../support/errors.js";
import { loadAddon } from "./addon.js";
import type { Kernels } from "./kernels.js";
import { nativeKernels } from "./native.js";
import { plainKernels } from "./plain/index.js";

let natives: Kernels[] | undefined;
let warned = false;

/** Every implementation that this machine can run, fastest first. */
export function availableKernels(): Kernels[] {
  natives ??= Object.entries(loadAddon().addon?.kernels ?? {}).map(([name, binding]) => nativeKernels(name, binding));
  return [...natives, plainKernels];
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
