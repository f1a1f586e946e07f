import fc from "fast-check";
import { expect } from "vitest";
import {
  asRows,
  availableKernels,
  type DType,
  type Kernels,
  loadKernels,
  type Matrix,
  newMatrix,
  type Rows,
  sliceColumns,
} from "../../src/kernels/index.js";

export const reference = loadKernels("typescript");
export const all = availableKernels();
export const natives = all.filter((kernels) => kernels !== reference);

export function rowsOf(...rows: number[][]): Rows {
  return asRows(Float32Array.from(rows.flat()), rows.length, rows[0].length);
}

export const ints = (...values: number[]) => Int32Array.from(values);

/** Seeded shapes and contents. */
export class Random {
  constructor(private state: number) {}

  unit() {
    this.state = (Math.imul(this.state, 1664525) + 1013904223) >>> 0;
    return this.state / 2 ** 32;
  }

  int(low: number, high: number) {
    return low + Math.floor(this.unit() * (high - low + 1));
  }

  pick<const T>(...choices: T[]) {
    return choices[this.int(0, choices.length - 1)];
  }

  /** Favours the edges of vector widths. */
  size(most: number) {
    return this.unit() < 0.5 ? this.int(0, most) : Math.min(most, this.pick(0, 1, 3, 8, 10, 16, 17, 32, 33, 64));
  }

  dtype() {
    return this.pick("f32", "bf16", "f16", "i8");
  }

  floats(length: number, spread = 1) {
    return new Float32Array(length).map(() => (2 * this.unit() - 1) * spread);
  }

  ints(length: number, low: number, high: number) {
    return new Int32Array(length).map(() => this.int(low, high));
  }

  shuffled(length: number) {
    const order = this.floats(length);
    return Int32Array.from(order.keys()).sort((a, b) => order[a] - order[b]);
  }

  /** Often an unaligned window of a wider matrix, whose other columns a kernel must leave alone. */
  matrix<T extends DType>(dtype: T, rows: number, cols: number, spread = 1): Matrix<T> {
    const margin = this.pick(0, 0, 1, 3);
    const whole = newMatrix(dtype, rows, cols + 2 * margin);
    reference.copy(asRows(this.floats(rows * whole.cols, spread), rows, whole.cols), whole);
    return sliceColumns(whole, margin, margin + cols);
  }
}

export function expectClose(actual: ArrayLike<number>, expected: ArrayLike<number>, tolerance = 1e-5) {
  expect(actual.length).toBe(expected.length);
  for (let i = 0; i < expected.length; i++) {
    const bound = Number.isFinite(expected[i]) ? tolerance * Math.max(1, Math.abs(expected[i])) : 0;
    if (actual[i] !== expected[i] && !(Math.abs(actual[i] - expected[i]) <= bound)) {
      expect.fail(`element ${i} is ${actual[i]}, not ${expected[i]}`);
    }
  }
}

export function forSeeds(runs: number, check: (seed: number) => void) {
  fc.assert(fc.property(fc.noBias(fc.nat()), check), { seed: 1, numRuns: runs, endOnFailure: true });
}

/** Runs a case on both implementations, with the same random inputs, and compares the arrays that it returns. */
export function expectLikePlain(
  kernels: Kernels,
  run: (kernels: Kernels, random: Random) => ArrayLike<number>[],
  tolerance = 1e-5,
) {
  forSeeds(60, (seed) => {
    const expected = run(reference, new Random(seed));
    for (const [i, actual] of run(kernels, new Random(seed)).entries()) expectClose(actual, expected[i], tolerance);
  });
}
