import { createRequire } from "node:module";
import { codeOf, InputError, messageOf } from "../support/errors.js";
import type { Kernels } from "./kernels.js";
import { type Binding, nativeKernels } from "./native.js";
import { plainKernels } from "./plain/index.js";

let loaded: { native: Kernels[]; failure?: string } | undefined;
let warned = false;

function loadAddon(): { native: Kernels[]; failure?: string } {
  try {
    const addon: Record<string, Binding> = createRequire(import.meta.url)("#root/build/kernels.node");
    return { native: Object.entries(addon).map(([name, binding]) => nativeKernels(name, binding)) };
  } catch (error) {
    const missing = codeOf(error) === "MODULE_NOT_FOUND";
    return { native: [], failure: missing ? "are not built" : `cannot be loaded (${messageOf(error)})` };
  }
}

/** Every implementation that this machine can run, fastest first. */
export function availableKernels(): Kernels[] {
  loaded ??= loadAddon();
  return [...loaded.native, plainKernels];
}

/** The kernels of that name, or else the fastest. A thread is warned once if those are the TypeScript ones. */
export function loadKernels(name: string | undefined = process.env.MOESHIFT_KERNELS): Kernels {
  const available = availableKernels();
  const kernels = available.find((candidate) => !name || candidate.name === name);
  if (!kernels) {
    const names = available.map((candidate) => candidate.name).join(", ");
    throw new InputError(`there are no "${name}" kernels on this machine; MOESHIFT_KERNELS may be ${names}`);
  }
  if (!name && loaded?.failure && !warned) {
    warned = true;
    process.emitWarning(
      `The native kernels ${loaded.failure}, so matrix products, attention and sampling run in TypeScript, ` +
        "tens of times slower. Install a C++ compiler and run `npm run build`.",
    );
  }
  return kernels;
}
