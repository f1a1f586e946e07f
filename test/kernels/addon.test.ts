import { once } from "node:events";
import { createRequire } from "node:module";
import { Worker } from "node:worker_threads";
import { describe, expect, it } from "vitest";
import {
  type AttentionCall,
  allocateArena,
  type KvPages,
  loadKernels,
  measureMemoryBandwidth,
  newMatrix,
} from "../../src/kernels/index.js";
import { all, ints, natives, rowsOf } from "./support.js";

const zeros = (rows: number, cols: number) => newMatrix("f32", rows, cols);

describe("choosing kernels", () => {
  it("takes the fastest, or those named", () => {
    expect(loadKernels("")).toBe(all[0]);
    for (const kernels of all) expect(loadKernels(kernels.name)).toBe(kernels);
  });

  it("lists the choices when a name is unknown", () => {
    expect(() => loadKernels("cuda")).toThrow(/no "cuda" kernels.*may be .*typescript/);
  });

  it("works in several threads at once", async () => {
    const module = createRequire(import.meta.url).resolve("#dist/src/kernels/index.js");
    const script = `const { parentPort, workerData: { module, value } } = require("node:worker_threads");
      import(module).then(({ loadKernels, newMatrix }) => {
        const [x, out] = [newMatrix("f32", 8, 512), newMatrix("f32", 8, 8)];
        x.data.fill(value);
        for (let i = 0; i < 200; i++) loadKernels().matmul(x, x, out, true);
        parentPort.postMessage(new Set(out.data));
      });`;
    const run = (value: number) => once(new Worker(script, { eval: true, workerData: { module, value } }), "message");
    expect((await Promise.all([1, 2, 3].map(run))).flat()).toEqual([1, 4, 9].map((n) => new Set([n * 512 * 200])));
  });
});

describe("memory", () => {
  it.each([0, 7, 2 ** 23 + 1])("gives an arena of %d bytes its whole size after the aligned offset", (bytes) => {
    const { buffer, byteOffset } = allocateArena(bytes, SharedArrayBuffer);
    expect(buffer).toBeInstanceOf(SharedArrayBuffer);
    expect(byteOffset % 4).toBe(0);
    expect(buffer.byteLength - byteOffset).toBeGreaterThanOrEqual(bytes);
  });

  it("has a bandwidth", () => {
    expect(measureMemoryBandwidth(1)).toSatisfy((rate) => rate > 0 && Number.isFinite(rate));
  });
});

describe.each(natives)("$name refuses", (k) => {
  const x = zeros(2, 4);
  const pages: KvPages = {
    dtype: "f32",
    data: new Float32Array(16),
    heads: 1,
    width: 4,
    pageSize: 2,
    pageStride: 8,
    headStride: 8,
    slotStride: 4,
  };
  const segment = { queryCount: 2, keyCount: 3, pages: ints(0, 1) };
  const attend = (change: Partial<AttentionCall>) =>
    k.attention({
      queries: x,
      positions: ints(1, 2),
      keys: pages,
      values: pages,
      segments: [segment],
      scale: 1,
      out: zeros(2, 4),
      ...change,
    });
  const multiply = (change: object) => k.matmul(x, { ...zeros(3, 4), ...change }, zeros(2, 3));
  const part = { out: x, logSumExp: zeros(2, 2) };

  it.each([
    ["weight is 3 × 2 but must be 3 × 4", () => multiply({ cols: 2 })],
    ["weight needs 14 elements but its array has 12", () => multiply({ stride: 5 })],
    ["weight: -4 is not a whole number", () => multiply({ stride: -4 })],
    ["weight: 2.5 is not a whole number", () => multiply({ rows: 2.5 })],
    ["weight: nan is not a whole number", () => multiply({ rows: Number.NaN })],
    ["weight is not the right kind of typed array", () => multiply({ dtype: "bf16" })],
    ["scales has 2 elements but needs 3", () => multiply({ ...newMatrix("i8", 3, 4), scales: new Float32Array(2) })],
    ["the rows of out overlap", () => k.add(x, { ...zeros(2, 4), stride: 1 })],
    ["target is 4 × 2 but must be 2 × 4", () => k.copy(x, zeros(4, 2))],
    ["ids[1] is 2, outside -1 to 1", () => k.gather(x, ints(0, 2), zeros(2, 4))],
    ["rows[0] is -1, outside 0 to 1", () => k.scatterAdd(x, ints(-1, 0), zeros(2, 4))],
    ["topK: 5 is not a whole number from 0 to 4", () => k.route(x, 5, true, new Int32Array(10), new Float32Array(10))],
    ["ids has 3 elements but needs 4", () => k.route(x, 2, true, new Int32Array(3), new Float32Array(4))],
    ["the 4 columns of x do not split by 3", () => k.rmsNorm(x, zeros(1, 3), 0, x)],
    ["3 frequencies do not fit a head of 4", () => k.rotary(x, 4, ints(0, 1), new Float32Array(3), 1)],
    ["slots[1] is 4, outside 0 to 3", () => k.writePages(x, ints(0, 4), pages)],
    ["pages[1] is 2, outside 0 to 1", () => attend({ segments: [{ ...segment, pages: ints(0, 2) }] })],
    ["pages[1] is 1, outside 0 to 0", () => attend({ values: { ...pages, data: new Float32Array(15) } })],
    ["pages has 2 elements but needs 3", () => attend({ segments: [{ ...segment, keyCount: 5 }] })],
    ["keyPositions has 1 elements but needs 3", () => attend({ segments: [{ ...segment, keyPositions: ints(0) }] })],
    ["the segments have 4 queries but the batch has 2", () => attend({ segments: [segment, segment] })],
    ["logSumExp is 2 × 2 but must be 2 × 1", () => attend({ logSumExp: zeros(2, 2) })],
    ["total.out is 1 × 4 but must be 2 × 4", () => k.mergeAttention(part, { ...part, out: zeros(1, 4) })],
    ["logits has 1 elements but needs 2", () => k.largest(new Float32Array(1), new Int32Array(2))],
  ])("a call in which %s", (message, call) => {
    expect(call).toThrow(message);
  });

  it("an array whose buffer has been transferred away", () => {
    const weight = zeros(3, 4);
    structuredClone(weight.data, { transfer: [weight.data.buffer] });
    expect(() => multiply(weight)).toThrow("its array has 0");
  });

  it("a list of experts before running any of them", () => {
    const [one, out] = [rowsOf([1]), rowsOf([0])];
    const expert = { gate: one, up: one, down: one, rows: ints(0), weights: Float32Array.of(1) };
    expect(() => k.feedForward(one, [expert, { ...expert, rows: ints(1) }], out)).toThrow(RangeError);
    expect(out.data[0]).toBe(0);
  });
});
