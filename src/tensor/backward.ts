import { type Argument, type Binding, loadAddon } from "./addon.js";
import type { BackwardKernels } from "./backward-kernels.js";
import type { Kernels } from "./kernels.js";
import { rows } from "./native.js";
import * as plain from "./plain/backward.js";

export type TrainingKernels = Kernels & BackwardKernels;

/** Adds the backward kernels of the same instruction set. */
export function withBackward(kernels: Kernels): TrainingKernels {
  const addon = loadAddon().addon?.kernels[kernels.name];
  return { ...kernels, ...(addon ? native(addon as Binding & BackwardBinding) : plain) };
}

/** The functions of native/backward-calls.h. */
type BackwardBinding = Record<keyof BackwardKernels, (...args: Argument[]) => void>;

function native(addon: BackwardBinding): BackwardKernels {
  return {
    addProduct: (a, transposed, b, out) => addon.addProduct(...rows(a), transposed ? 1 : 0, ...rows(b), ...rows(out)),
    dotRows: (a, b, out) => addon.dotRows(...rows(a), ...rows(b), out),
    scaleRows: (x, scales) => addon.scaleRows(...rows(x), scales),
    softmaxRows: (x, temperature) => addon.softmaxRows(...rows(x), temperature),
    swiglu: (...views) => addon.swiglu(...views.flatMap(rows)),
    swigluBackward: (...views) => addon.swigluBackward(...views.flatMap(rows)),
    rmsNormBackward: (x, weight, epsilon, d, dWeight) =>
      addon.rmsNormBackward(...rows(x), weight, epsilon, ...rows(d), dWeight),
    attentionBackward({ headWidth, scale, queries, keys, values, out, logSumExp, dOut, dQueries, dKeys, dValues }) {
      const views = [queries, keys, values, out, logSumExp, dOut, dQueries, dKeys, dValues];
      addon.attentionBackward(headWidth, scale, ...views.flatMap(rows));
    },
    foldMoments: (gradient, firstGain, secondGain, { first, second }) =>
      addon.foldMoments(gradient, firstGain, secondGain, first, second),
    adamStep: (weights, { first, second }, ...rest) => addon.adamStep(weights, first, second, ...rest),
  };
}
