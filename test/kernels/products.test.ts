import { describe, expect, it } from "vitest";
import { type Kernels, newMatrix, rowOf, sliceRows, viewMatrix } from "../../src/kernels/index.js";
import { all, expectClose, expectLikePlain, forSeeds, ints, natives, Random, rowsOf } from "./support.js";

function randomExperts(random: Random, tokens: number, hidden: number) {
  return Array.from({ length: random.int(0, 3) }, () => {
    const inner = random.size(40);
    const rows = random.shuffled(tokens).subarray(0, random.pick(tokens, random.size(tokens)));
    return {
      gate: random.matrix(random.dtype(), inner, hidden, 0.5),
      up: random.matrix(random.dtype(), inner, hidden, 0.5),
      down: random.matrix(random.dtype(), hidden, inner, 0.2),
      rows,
      weights: random.floats(rows.length),
    };
  });
}

function randomProduct(kernels: Kernels, random: Random, tokens: number, outputs: number, inputs: number) {
  const out = random.matrix("f32", tokens, outputs);
  const weight = random.matrix(random.dtype(), outputs, inputs, 1 / Math.sqrt(inputs + 1));
  kernels.matmul(random.matrix("f32", tokens, inputs), weight, out, random.pick(true, false));
  return [out.data];
}

describe.each(all)("$name products", (kernels) => {
  it("multiplies by the transposed weight, and accumulates on request", () => {
    const out = rowsOf([9, 9, 9]);
    const weight = rowsOf([1, 0], [3, 4], [-1, 1]);
    kernels.matmul(rowsOf([1, 2]), weight, out);
    expect([...out.data]).toEqual([1, 11, 1]);
    kernels.matmul(rowsOf([1, 2]), weight, out, true);
    expect([...out.data]).toEqual([2, 22, 2]);
  });

  it("adds an expert's weighted output to its own rows only", () => {
    const out = rowsOf([1], [1]);
    const expert = {
      gate: rowsOf([1]),
      up: rowsOf([3]),
      down: rowsOf([5]),
      rows: ints(1),
      weights: Float32Array.of(0.5),
    };
    kernels.feedForward(rowsOf([7], [2]), [expert], out);
    expectClose(out.data, [1, 1 + 0.5 * 5 * (2 / (1 + Math.exp(-2))) * 6]);
  });

  it("stays finite for gates far from zero", () => {
    const out = rowsOf([0], [0]);
    const one = rowsOf([1]);
    kernels.feedForward(
      rowsOf([-200], [200]),
      [{ gate: one, up: one, down: one, rows: ints(0, 1), weights: Float32Array.of(1, 1) }],
      out,
    );
    expectClose(out.data, [0, 40000]);
  });

  it("gives a row the same bits in any batch", () => {
    forSeeds(8, (seed) => {
      const random = new Random(seed);
      const x = random.matrix("f32", random.int(2, 110), random.int(1, 4000));
      const weight = random.matrix(random.dtype(), 9, x.cols);
      const [together, alone] = [newMatrix("f32", x.rows, 9), newMatrix("f32", x.rows, 9)];
      kernels.matmul(x, weight, together);
      for (let i = 0; i < x.rows; i++) kernels.matmul(sliceRows(x, i, i + 1), weight, sliceRows(alone, i, i + 1));
      expectClose(alone.data, together.data, 0);
    });
  });

  it("reads weights that lie beyond 4 GiB in a shared arena", () => {
    const weight = viewMatrix("bf16", new SharedArrayBuffer(2 ** 32 + 4096), 2 ** 32 + 64, 2, 2);
    const out = rowsOf([0, 0]);
    kernels.copy(rowsOf([1, 2], [3, 4]), weight);
    kernels.matmul(rowsOf([1, 10]), weight, out);
    expect([...rowOf(out, 0)]).toEqual([21, 43]);
  });
});

describe.each(natives)("$name products agree with TypeScript", (kernels) => {
  it("on small shapes of every type", () => {
    expectLikePlain(kernels, (k, random) =>
      randomProduct(k, random, random.size(14), random.size(40), random.size(70)),
    );
  });

  it("on shapes that span several blocks of tokens, rows or columns", () => {
    expectLikePlain(kernels, (k, random) => {
      const [tokens, outputs, inputs] = random.pick([400, 6, 20], [8, 300, 40], [7, 9, 6500]);
      return randomProduct(k, random, random.int(1, tokens), random.int(1, outputs), random.int(1, inputs));
    });
  });

  it("on lists of experts", () => {
    expectLikePlain(kernels, (k, random) => {
      const [tokens, hidden] = [random.size(random.pick(12, 12, 300)), random.size(40)];
      const out = random.matrix("f32", tokens, hidden);
      k.feedForward(random.matrix("f32", tokens, hidden), randomExperts(random, tokens, hidden), out);
      return [out.data];
    });
  });
});
