import { fromBf16, fromF16, roundToEven, toBf16, toF16 } from "../float16.js";
import { type Matrix, type Rows, rowOf } from "../matrix.js";

/** Widens one row to float32, into the start of `out`. */
export function readRow(matrix: Matrix, row: number, out: Float32Array): Float32Array {
  const data = rowOf(matrix, row);
  const scale = matrix.scales?.[row] ?? 1;
  if (matrix.dtype === "f32") out.set(data);
  else if (matrix.dtype === "bf16") for (let i = 0; i < data.length; i++) out[i] = fromBf16(data[i] as number);
  else if (matrix.dtype === "f16") for (let i = 0; i < data.length; i++) out[i] = fromF16(data[i] as number);
  else for (let i = 0; i < data.length; i++) out[i] = (data[i] as number) * scale;
  return out;
}

export function writeRow(values: Float32Array, matrix: Matrix, row: number): void {
  const data = rowOf(matrix, row);
  if (matrix.dtype === "f32") data.set(values);
  else if (matrix.dtype === "bf16") data.set(values.map(toBf16));
  else if (matrix.dtype === "f16") data.set(values.map(toF16));
  else {
    const scale = Math.fround(values.reduce((peak, value) => Math.max(peak, Math.abs(value)), 0) / 127);
    data.set(values.map((value) => Math.max(-127, Math.min(roundToEven(Math.fround(value / scale)), 127))));
    matrix.scales?.set([scale], row);
  }
}

export function dot(a: Float32Array, b: Float32Array): number {
  let sum = 0;
  for (let i = 0; i < a.length; i++) sum += (a[i] as number) * (b[i] as number);
  return sum;
}

/** out += scale · x */
export function addScaled(x: Float32Array, scale: number, out: Float32Array): void {
  for (let i = 0; i < x.length; i++) out[i] = (out[i] as number) + scale * (x[i] as number);
}

export function gather(table: Matrix, ids: Int32Array, out: Rows): void {
  for (let row = 0; row < out.rows; row++) {
    const id = ids[row] as number;
    if (id < 0) rowOf(out, row).fill(0);
    else readRow(table, id, rowOf(out, row));
  }
}

export function add(x: Matrix, out: Rows): void {
  const values = new Float32Array(x.cols);
  for (let row = 0; row < x.rows; row++) addScaled(readRow(x, row, values), 1, rowOf(out, row));
}

export function clear(out: Rows): void {
  for (let row = 0; row < out.rows; row++) rowOf(out, row).fill(0);
}

export function scatterAdd(x: Rows, rows: Int32Array, out: Rows): void {
  for (let row = 0; row < x.rows; row++) addScaled(rowOf(x, row), 1, rowOf(out, rows[row] as number));
}

export function copy(source: Matrix, target: Matrix): void {
  const values = new Float32Array(source.cols);
  for (let row = 0; row < source.rows; row++) {
    if (source.dtype === target.dtype) rowOf(target, row).set(rowOf(source, row));
    else writeRow(readRow(source, row, values), target, row);
  }
  if (source.scales) target.scales?.set(source.scales.subarray(0, source.rows));
}
