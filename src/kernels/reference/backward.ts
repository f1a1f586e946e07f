import type { AttentionGradient, Moments } from "../kernels.js";
import { type Rows, rowOf } from "../matrix.js";
import { addScaled, dot } from "./rows.js";

function update(values: Float32Array, next: (value: number, index: number) => number): void {
  for (let i = 0; i < values.length; i++) values[i] = next(values[i] as number, i);
}

export function addProduct(a: Rows, transposed: boolean, b: Rows, out: Rows): void {
  for (let row = 0; row < out.rows; row++) {
    for (let k = 0; k < b.rows; k++) {
      addScaled(rowOf(b, k), a.data[transposed ? k * a.stride + row : row * a.stride + k] as number, rowOf(out, row));
    }
  }
}

export function dotRows(a: Rows, b: Rows, out: Float32Array): void {
  for (let row = 0; row < a.rows; row++) out[row] = dot(rowOf(a, row), rowOf(b, row));
}

export function scaleRows(x: Rows, scales: Float32Array): void {
  for (let row = 0; row < x.rows; row++) update(rowOf(x, row), (value) => value * (scales[row] as number));
}

export function softmaxRows(x: Rows, temperature: number): void {
  for (let row = 0; row < x.rows; row++) {
    const values = rowOf(x, row);
    const peak = values.reduce((most, value) => Math.max(most, value), -Infinity);
    update(values, (value) => Math.exp((value - peak) / temperature));
    const total = values.reduce((sum, value) => sum + value, 0);
    update(values, (value) => value / total);
  }
}

export function swiglu(gates: Rows, ups: Rows, out: Rows): void {
  for (let row = 0; row < out.rows; row++) {
    const up = rowOf(ups, row);
    rowOf(out, row).set(rowOf(gates, row).map((gate, i) => (gate / (1 + Math.exp(-gate))) * (up[i] as number)));
  }
}

export function swigluBackward(gates: Rows, ups: Rows, dOut: Rows): void {
  for (let row = 0; row < dOut.rows; row++) {
    const [up, d] = [rowOf(ups, row), rowOf(dOut, row)];
    update(rowOf(gates, row), (gate, i) => {
      const sigmoid = 1 / (1 + Math.exp(-gate));
      const scaled = (d[i] as number) * sigmoid;
      const dGate = scaled * (up[i] as number) * (1 + gate * (1 - sigmoid));
      up[i] = scaled * gate;
      return dGate;
    });
  }
}

export function rmsNormBackward(x: Rows, weight: Float32Array, epsilon: number, d: Rows, dWeight: Float32Array): void {
  const width = weight.length;
  for (let row = 0; row < x.rows; row++) {
    for (let start = 0; start < x.cols; start += width) {
      const from = rowOf(x, row).subarray(start, start + width);
      const to = rowOf(d, row).subarray(start, start + width);
      const scale = 1 / Math.sqrt(dot(from, from) / width + epsilon);
      update(dWeight, (sum, i) => sum + (to[i] as number) * (from[i] as number) * scale);
      update(to, (value, i) => value * (weight[i] as number));
      const mean = dot(to, from) / width;
      update(to, (value, i) => scale * value - (from[i] as number) * scale ** 3 * mean);
    }
  }
}

export function attentionBackward(call: AttentionGradient): void {
  const { headWidth, scale, queries, keys, values, out, logSumExp, dOut } = call;
  const headOf = (x: Rows, row: number, head: number): Float32Array =>
    rowOf(x, row).subarray(head * headWidth, (head + 1) * headWidth);
  for (let row = 0; row < queries.rows; row++) {
    for (const [head, total] of rowOf(logSumExp, row).entries()) {
      const kvHead = Math.floor((head * keys.cols) / queries.cols);
      const [query, d] = [headOf(queries, row, head), headOf(dOut, row, head)];
      const mean = dot(d, headOf(out, row, head));
      for (let seen = 0; seen <= row; seen++) {
        const key = headOf(keys, seen, kvHead);
        const weight = Math.exp(dot(query, key) * scale - total);
        const dScore = weight * (dot(d, headOf(values, seen, kvHead)) - mean) * scale;
        addScaled(d, weight, headOf(call.dValues, seen, kvHead));
        addScaled(query, dScore, headOf(call.dKeys, seen, kvHead));
        addScaled(key, dScore, headOf(call.dQueries, row, head));
      }
    }
  }
}

export function foldMoments(gradient: Float32Array, firstGain: number, secondGain: number, moments: Moments): void {
  addScaled(gradient, firstGain, moments.first);
  update(moments.second, (sum, i) => sum + secondGain * (gradient[i] as number) ** 2);
}

export function adamStep(
  weights: Float32Array,
  { first, second }: Moments,
  stepSize: number,
  epsilon: number,
  keep: number,
): void {
  update(
    weights,
    (weight, i) => keep * weight - (stepSize * (first[i] as number)) / (Math.sqrt(second[i] as number) + epsilon),
  );
}
