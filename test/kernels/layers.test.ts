import { describe, expect, it } from "vitest";
import { asRows, type Matrix, newMatrix } from "../../src/kernels/index.js";
import { all, expectClose, expectLikePlain, ints, natives, rowsOf } from "./support.js";

describe.each(all)("$name layers", (kernels) => {
  it("routes to the likeliest experts, the lower index first on a tie", () => {
    const [ids, weights] = [new Int32Array(2), new Float32Array(2)];
    const logits = rowsOf([1, 2, 5, 2].map(Math.log));
    kernels.route(logits, 2, false, ids, weights);
    expect([...ids]).toEqual([2, 1]);
    expectClose(weights, [0.5, 0.2]);
    kernels.route(logits, 2, true, ids, weights);
    expectClose(weights, [5 / 7, 2 / 7]);
  });

  it("routes to different experts when logits are NaN or −∞, which rank last", () => {
    const logits = Array.from({ length: 37 }, (_, i) => (i % 2 ? Number.NaN : Number.NEGATIVE_INFINITY));
    [logits[20], logits[36]] = [-5, -5];
    const ids = new Int32Array(5);
    kernels.route(rowsOf(logits), 5, true, ids, new Float32Array(5));
    expect([...ids]).toEqual([20, 36, 0, 1, 2]);
  });

  it("normalises each head by itself, in place", () => {
    const x = rowsOf([1, 7, -10, 10]);
    kernels.rmsNorm(x, rowsOf([1, 2]), 0, x);
    expectClose(x.data, [0.2, 2.8, -1, 2]);
  });

  it("turns a head's halves by an angle rounded to float32", () => {
    const x = rowsOf([1, 0, 5]);
    const angle = Math.fround(100_001 * Math.fround(0.7));
    kernels.rotary(x, 3, ints(100_001), Float32Array.of(0.7), 2);
    expectClose(x.data, [2 * Math.cos(angle), 2 * Math.sin(angle), 5]);
  });

  it("looks up rows, with zeros for those held elsewhere", () => {
    const out = rowsOf([9], [9], [9]);
    kernels.gather(rowsOf([1], [2]), ints(1, -1, 0), out);
    expect([...out.data]).toEqual([2, 0, 1]);
  });

  it("adds a bias to every row", () => {
    const out = rowsOf([1, 2], [3, 4]);
    kernels.add({ ...rowsOf([10, 20]), rows: 2, stride: 0 }, out);
    expect([...out.data]).toEqual([11, 22, 13, 24]);
  });

  it.each([
    ["bf16", [1, 1 + 2 ** -8, 1 + 3 * 2 ** -8, -Infinity, Number.NaN], [0x3f80, 0x3f80, 0x3f82, 0xff80, 0x7fc0]],
    ["f16", [1 + 2 ** -11, 1 + 3 * 2 ** -11, 65519, 65520, -1.5 * 2 ** -24], [0x3c00, 0x3c02, 0x7bff, 0x7c00, 0x8002]],
  ] as const)("rounds to the nearest even %s", (dtype, values, bits) => {
    const target = newMatrix(dtype, 1, values.length);
    kernels.copy(rowsOf([...values]), target);
    expect([...target.data]).toEqual(bits);
  });

  it.each(["bf16", "f16"] as const)("takes every %s to float32 and back", (dtype) => {
    const source: Matrix = newMatrix(dtype, 1, 65536);
    const [wide, back] = [newMatrix("f32", 1, 65536), newMatrix(dtype, 1, 65536)];
    source.data.set(source.data.map((_, bits) => bits));
    kernels.copy(source, wide);
    kernels.copy(wide, back);
    const changed = [...back.data.keys()].filter((bits) => back.data[bits] !== bits && !Number.isNaN(wide.data[bits]));
    expect(changed).toEqual([]);
    expect(wide.data.filter(Number.isNaN).length).toBe(dtype === "bf16" ? 254 : 2046);
  });

  it("copies float32 bit for bit, even what is not a number", () => {
    const bits = Uint32Array.of(0x7f800001, 0xffc12345, 0x80000000);
    const target = newMatrix("f32", 1, 3);
    kernels.copy(asRows(new Float32Array(bits.buffer), 1, 3), target);
    expect(new Uint32Array(target.data.buffer)).toEqual(bits);
  });

  it("quantises each row by its own largest magnitude", () => {
    const target = newMatrix("i8", 2, 3);
    kernels.copy(rowsOf([-254, 5, 101.2], [0, 0, 0]), target);
    expect([...target.data]).toEqual([-127, 2, 51, 0, 0, 0]);
    expect(target.scales).toEqual(Float32Array.of(2, 0));
  });
});

describe.each(natives)("$name layers agree with TypeScript", (kernels) => {
  it("route", () => {
    expectLikePlain(kernels, (k, random) => {
      const logits = random.matrix("f32", random.size(5), random.size(130), 8);
      const topK = random.size(Math.min(logits.cols, 10));
      const [ids, weights] = [new Int32Array(logits.rows * topK), new Float32Array(logits.rows * topK)];
      k.route(logits, topK, random.pick(true, false), ids, weights);
      return [ids, weights];
    });
  });

  it("rmsNorm and rotary", () => {
    expectLikePlain(kernels, (k, random) => {
      const width = 1 + random.size(70);
      const x = random.matrix("f32", random.size(5), width * random.int(0, 3));
      const out = random.matrix("f32", x.rows, x.cols);
      k.rmsNorm(x, random.matrix(random.dtype(), 1, width), 1e-6, out);
      k.rotary(x, width, random.ints(x.rows, 0, 200_000), random.floats(random.size(width >> 1)), 1.2);
      return [out.data, x.data];
    });
  });

  it("gather, add and scatterAdd", () => {
    expectLikePlain(kernels, (k, random) => {
      const [rows, cols] = [random.size(6), random.size(70)];
      const [x, out] = [random.matrix("f32", rows, cols), random.matrix("f32", 3, cols)];
      k.gather(random.matrix(random.dtype(), 5, cols), random.ints(rows, -1, 4), x);
      k.add(random.matrix(random.dtype(), rows, cols), x);
      k.scatterAdd(x, random.ints(rows, 0, 2), out);
      return [x.data, out.data];
    });
  });

  it("copy, exactly, between any two types", () => {
    expectLikePlain(
      kernels,
      (k, random) => {
        const source = random.matrix(random.dtype(), random.size(6), random.size(70), random.pick(1e-5, 1, 6e4));
        const target = random.matrix(random.dtype(), source.rows, source.cols);
        k.copy(source, target);
        return [target.data, target.scales ?? []];
      },
      0,
    );
  });
});
