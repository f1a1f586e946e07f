import type { Argument, Binding } from "./addon.js";
import type { Attention, Kernels, Pages } from "./kernels.js";
import type { Matrix, Rows } from "./matrix.js";

const dtypeCodes = { f32: 0, bf16: 1, f16: 2, i8: 3 };
const maxWindow = 2 ** 31 - 1;

// Objects are flattened, in the order that native/calls.h reads, because properties are slow through Node-API.
export function rows(x: Rows): Argument[] {
  return [x.data, x.rows, x.cols, x.stride];
}

function matrix(x: Matrix): Argument[] {
  return [dtypeCodes[x.dtype], x.data, x.rows, x.cols, x.stride, x.scales];
}

function pages(x: Pages): Argument[] {
  return [dtypeCodes[x.dtype], x.data, x.heads, x.width, x.pageSize, x.pageStride, x.headStride, x.slotStride];
}

function attention(call: Attention): Argument[] {
  const args = [...pages(call.keys), ...pages(call.values), ...rows(call.queries), ...rows(call.out)];
  args.push(...(call.logSumExp ? rows(call.logSumExp) : [undefined]));
  args.push(call.positions, call.scale, Math.min(call.window ?? maxWindow, maxWindow));
  for (const segment of call.segments) {
    args.push(segment.queryCount, segment.keyCount, segment.pages, segment.keyPositions);
  }
  return args;
}

export function nativeKernels(name: string, addon: Binding): Kernels {
  return {
    name,
    matmul: (x, weight, out, accumulate) =>
      addon.matmul(...rows(x), ...matrix(weight), ...rows(out), accumulate ? 1 : 0),
    feedForward(x, experts, out) {
      const args = [...rows(x), ...rows(out)];
      for (const work of experts) {
        args.push(...matrix(work.gate), ...matrix(work.up), ...matrix(work.down), work.rows, work.weights);
      }
      addon.feedForward(...args);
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
    scatterAdd: (x, targets, out) => addon.scatterAdd(...rows(x), ...rows(out), targets),
    copy: (source, target) => addon.copy(...matrix(source), ...matrix(target)),
    logSumExp: addon.logSumExp,
    largest: (logits, ids) => addon.largest(ids, logits),
    nucleus: addon.nucleus,
    gumbelMax: (logits, shift, temperature, floor, key) => addon.gumbelMax(logits, shift, temperature, floor, ...key),
  };
}
