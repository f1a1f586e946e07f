import type { Expert, ExpertWork, TopKOutput } from "../kernels.js";
import { type Matrix, newMatrix, type Rows, rowOf } from "../matrix.js";
import { addScaled, dot, gather, readRow } from "./rows.js";
import { largest } from "./sampling.js";

export function matmul(x: Rows, weight: Matrix, out: Rows, accumulate = false): void {
  const inputs = Array.from({ length: x.rows }, (_, row) => rowOf(x, row));
  const weights = new Float32Array(weight.cols);
  for (let column = 0; column < weight.rows; column++) {
    readRow(weight, column, weights);
    let at = column;
    for (const input of inputs) {
      out.data[at] = dot(input, weights) + (accumulate ? (out.data[at] as number) : 0);
      at += out.stride;
    }
  }
}

function product(x: Rows, weight: Matrix): Rows {
  const out = newMatrix("f32", x.rows, weight.rows);
  matmul(x, weight, out);
  return out;
}

export function feedForward(x: Rows, experts: readonly ExpertWork[], out: Rows): void {
  for (const { gate, up, down, rows, weights } of experts) {
    if (rows.length === 0) continue;
    const input = newMatrix("f32", rows.length, x.cols);
    gather(x, rows, input);
    const gates = product(input, gate);
    const ups = product(input, up).data;
    const data = gates.data.map((g, i) => (g / (1 + Math.exp(-g))) * (ups[i] as number));
    const output = product({ ...gates, data }, down);
    for (const [i, row] of rows.entries()) addScaled(rowOf(output, i), weights[i] as number, rowOf(out, row));
  }
}

export function mixture(x: Rows, experts: readonly Expert[], { perToken, ids, weights }: TopKOutput, out: Rows): void {
  const choices = Int32Array.from({ length: x.rows * perToken }, (_, choice) => choice);
  const work = experts.map((expert, id): ExpertWork => {
    const own = choices.filter((choice) => ids[choice] === id);
    const rows = own.map((choice) => Math.floor(choice / perToken));
    return { ...expert, rows, weights: Float32Array.from(own, (choice) => weights[choice] as number) };
  });
  feedForward(x, work, out);
}

export function route(logits: Rows, topK: number, normalize: boolean, ids: Int32Array, weights: Float32Array): void {
  for (let row = 0; row < logits.rows; row++) {
    const scores = rowOf(logits, row);
    const chosen = ids.subarray(row * topK, (row + 1) * topK);
    largest(scores, chosen);
    const top = Float32Array.from(chosen, (id) => scores[id] as number);
    const mass = (score: number): number => Math.exp(score - (top[0] as number));
    const total = (normalize ? top : scores).reduce((sum, score) => sum + mass(score), 0);
    for (const [i, score] of top.entries()) weights[row * topK + i] = mass(score) / total;
  }
}

export function rmsNorm(x: Rows, weight: Matrix, epsilon: number, out: Rows): void {
  const width = weight.cols;
  const gains = readRow(weight, 0, new Float32Array(width));
  for (let row = 0; row < x.rows; row++) {
    const target = rowOf(out, row);
    for (let start = 0; start < x.cols; start += width) {
      const run = rowOf(x, row).subarray(start, start + width);
      const scale = 1 / Math.sqrt(dot(run, run) / width + epsilon);
      for (let i = 0; i < width; i++) target[start + i] = (run[i] as number) * scale * (gains[i] as number);
    }
  }
}

export function rotary(
  x: Rows,
  headWidth: number,
  positions: Int32Array,
  inverseFrequencies: Float32Array,
  scale: number,
): void {
  const half = inverseFrequencies.length;
  for (let row = 0; row < x.rows; row++) {
    const values = rowOf(x, row);
    for (let i = 0; i < half; i++) {
      // Transformers rounds the angle to float32, which shows at long positions.
      const angle = Math.fround(Math.fround(positions[row] as number) * (inverseFrequencies[i] as number));
      const cos = Math.cos(angle) * scale;
      const sin = Math.sin(angle) * scale;
      for (let at = i; at < x.cols; at += headWidth) {
        const a = values[at] as number;
        const b = values[at + half] as number;
        values[at] = a * cos - b * sin;
        values[at + half] = b * cos + a * sin;
      }
    }
  }
}
