import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { availableKernels, loadKernels } from "../kernels/load.js";
import { loadAddon } from "../kernels/native.js";
import { InputError } from "../support/errors.js";
import { packagePath } from "../support/process.js";

/** A warning if the native kernels are missing. The install script gives one too, but npm hides its output. */
export function kernelWarning(): string | undefined {
  const { failure } = loadAddon();
  if (!failure) return undefined;
  return (
    `the native kernels ${failure}, so the built-in engine and the trainer run matrix products, attention and ` +
    "sampling in TypeScript, tens of times slower; install a C++ compiler and run `moeshift kernels`"
  );
}

/** Runs `moeshift kernels`. */
export function buildKernels(): void {
  // The image has the kernels without their sources.
  const script = packagePath("native/build.mjs");
  if (existsSync(script)) spawnSync(process.execPath, [script], { stdio: "inherit" });
  const warning = kernelWarning();
  if (warning) throw new InputError(warning);
  const names = availableKernels().map(({ name }) => name);
  console.log(`The built-in engine uses its ${loadKernels().name} kernels. This machine can run ${names.join(", ")}.`);
}
