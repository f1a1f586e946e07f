import { createRequire } from "node:module";
import { codeOf, messageOf } from "../support/errors.js";
import type { Kernels } from "./kernels.js";

/** An object of the addon's. It points into arrays that it does not keep alive. */
export type Handle = { readonly handle: unique symbol };

export type Argument = number | ArrayBufferView | Handle | undefined;

/** The functions of native/calls.h, for one instruction set. */
export type Binding = Record<
  Exclude<keyof Kernels, "name" | "program"> | "scan" | "record" | "play",
  (...args: Argument[]) => number
> &
  Record<"bank" | "program", (...args: Argument[]) => Handle>;

interface Addon {
  /** The instruction sets that this processor has, fastest first. */
  kernels: Record<string, Binding>;
  /** Takes the two ends of a buffer, which may be too long for one typed array. Returns its first aligned offset. */
  prepareArena(first: Float32Array, last: Float32Array): number;
}

interface Loaded {
  addon?: Addon;
  /** Completes the sentence "The native kernels …". */
  failure?: string;
}

let loaded: Loaded | undefined;

export function loadAddon(): Loaded {
  try {
    loaded ??= { addon: createRequire(import.meta.url)("#root/build/kernels.node") };
  } catch (error) {
    loaded = {
      failure: codeOf(error) === "MODULE_NOT_FOUND" ? "are not built" : `cannot be loaded (${messageOf(error)})`,
    };
  }
  return loaded;
}
