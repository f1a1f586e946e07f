import { createRequire } from "node:module";
import { codeOf, messageOf } from "../support/errors.js";
import type { AttentionCall, BackwardKernels, Expert, KernelProgram, Kernels, KvPages } from "./kernels.js";
import type { Matrix, Rows } from "./matrix.js";

/** An object that the addon owns. It points into arrays that it does not keep alive. */
type Handle = { readonly handle: unique symbol };

type Argument = number | ArrayBufferView | Handle | undefined;

/** The functions of native/calls.h and native/backward-calls.h, for one instruction set. */
type Binding = Record<
  Exclude<keyof Kernels, "name" | "program"> | keyof BackwardKernels | "scan" | "record" | "play",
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

/** Loads the compiled C++ kernels, once in each thread, or says why they cannot be loaded. */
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

const dtypeCodes = { f32: 0, bf16: 1, f16: 2, i8: 3 };
const maxWindow = 2 ** 31 - 1;

// Objects are flattened, in the order that native/calls.h reads, because properties are slow through Node-API.
function rows(x: Rows): Argument[] {
  return [x.data, x.rows, x.cols, x.stride];
}

function matrix(x: Matrix): Argument[] {
  return [dtypeCodes[x.dtype], x.data, x.rows, x.cols, x.stride, x.scales];
}

function block({ gate, up, down }: Expert): Argument[] {
  return [...matrix(gate), ...matrix(up), ...matrix(down)];
}

function pages(x: KvPages): Argument[] {
  return [dtypeCodes[x.dtype], x.data, x.heads, x.width, x.pageSize, x.pageStride, x.headStride, x.slotStride];
}

function attention(call: AttentionCall): Argument[] {
  const args = [...pages(call.keys), ...pages(call.values), ...rows(call.queries), ...rows(call.out)];
  args.push(...(call.logSumExp ? rows(call.logSumExp) : [undefined]));
  args.push(call.positions, call.scale, Math.min(call.window ?? maxWindow, maxWindow));
  for (const segment of call.segments) {
    args.push(segment.queryCount, segment.keyCount, segment.pages, segment.keyPositions);
  }
  return args;
}

class NativeProgram implements KernelProgram {
  private readonly handle: Handle;
  /** These are never called again. They keep alive the arrays that the handle points into. */
  private readonly calls: (() => void)[] = [];

  constructor(private readonly addon: Binding) {
    this.handle = addon.program();
  }

  add(call: () => void): void {
    this.calls.push(call);
    this.addon.record(this.handle);
    try {
      call();
    } finally {
      this.addon.record();
    }
  }

  play(): void {
    this.addon.play(this.handle);
  }
}

export function nativeKernels(name: string, addon: Binding): Kernels {
  const banks = new WeakMap<readonly Expert[], Handle>();
  return {
    name,
    program: () => new NativeProgram(addon),
    matmul: (x, weight, out, accumulate) =>
      addon.matmul(...rows(x), ...matrix(weight), ...rows(out), accumulate ? 1 : 0),
    feedForward(x, experts, out) {
      const args = [...rows(x), ...rows(out)];
      for (const work of experts) args.push(...block(work), work.rows, work.weights);
      addon.feedForward(...args);
    },
    mixture(x, experts, { perToken, ids, weights }, out) {
      const bank = banks.get(experts) ?? addon.bank(...experts.flatMap(block));
      banks.set(experts, bank);
      addon.mixture(...rows(x), ...rows(out), bank, perToken, ids, weights);
    },
    route: (logits, topK, normalize, ids, weights) =>
      addon.route(...rows(logits), topK, normalize ? 1 : 0, ids, weights),
    rmsNorm: (x, weight, epsilon, out) => addon.rmsNorm(...rows(x), ...matrix(weight), epsilon, ...rows(out)),
    rotary: (x, ...rest) => addon.rotary(...rows(x), ...rest),
    writePages: (x, slots, target) => addon.writePages(...pages(target), ...rows(x), slots),
    attention: (call) => addon.attention(...attention(call)),
    mergeAttention: (part, total) =>
      addon.mergeAttention(...rows(part.out), ...rows(part.logSumExp), ...rows(total.out), ...rows(total.logSumExp)),
    gather: (table, ids, out) => addon.gather(...matrix(table), ...rows(out), ids),
    add: (x, out) => addon.add(...matrix(x), ...rows(out)),
    clear: (out) => addon.clear(...rows(out)),
    scatterAdd: (x, targets, out) => addon.scatterAdd(...rows(x), ...rows(out), targets),
    copy: (source, target) => addon.copy(...matrix(source), ...matrix(target)),
    logSumExp: addon.logSumExp,
    largest: (logits, ids) => addon.largest(ids, logits),
    nucleus: addon.nucleus,
    gumbelMax: (logits, shift, temperature, floor, key) => addon.gumbelMax(logits, shift, temperature, floor, ...key),
  };
}

export function nativeBackwardKernels(addon: Binding): BackwardKernels {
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
