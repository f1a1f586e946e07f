// Single-threaded kernel speed at Qwen3-30B-A3B's sizes. Arguments keep only the cases whose names contain one of them.
import Table from "cli-table3";
import {
  allocateArena,
  asRows,
  bytesPerElement,
  type DType,
  type FloatType,
  type Kernels,
  type KvPages,
  loadKernels,
  type Matrix,
  measureMemoryBandwidth,
  newMatrix,
  type Rows,
  Sampler,
  viewMatrix,
} from "../src/kernels/index.js";
import type { SamplingParams } from "../src/protocol/generation.js";
import { median } from "./support/statistics.js";

const model = { hidden: 2048, inner: 768, heads: 32, kvHeads: 4, headWidth: 128, vocabulary: 151_936 };
const arenaBytes = 2 ** 29;
const pageSize = 16;

interface Case {
  name: string;
  flops?: number;
  /** Of weights or KV, all read from memory. */
  bytes?: number;
  /** Returns the call to time. */
  prepare(kernels: Kernels, cold: ColdMemory): () => void;
}

function noise(rows: number, cols: number): Rows {
  return asRows(
    new Float32Array(rows * cols).map((_, i) => ((Math.imul(i, i) ^ (i * 7919)) % 1009) / 1009),
    rows,
    cols,
  );
}

/** Hands out a large arena piece by piece, so that nothing is still in cache when its turn comes again. */
class ColdMemory {
  private readonly arena = allocateArena(arenaBytes);
  private dtype?: DType;
  private used = 0;

  constructor(private readonly kernels: Kernels) {}

  take<T extends DType>(dtype: T, rows: number, cols: number): Matrix<T> {
    if (dtype !== this.dtype) this.fill(dtype);
    const bytes = rows * cols * bytesPerElement(dtype);
    if (this.used + bytes > arenaBytes) this.used = 0;
    const matrix = viewMatrix(dtype, this.arena.buffer, this.arena.byteOffset + this.used, rows, cols);
    this.used += bytes;
    return dtype === "i8" ? { ...matrix, scales: new Float32Array(rows).fill(0.01) } : matrix;
  }

  private fill(dtype: DType): void {
    const pattern = newMatrix(dtype, 1, 4096);
    this.kernels.copy(noise(1, pattern.cols), pattern);
    Buffer.from(this.arena.buffer, this.arena.byteOffset, arenaBytes).fill(new Uint8Array(pattern.data.buffer));
    this.dtype = dtype;
  }
}

function product(dtype: DType, tokens: number): Case {
  const [outputs, inputs] = [model.heads * model.headWidth, model.hidden];
  return {
    name: `matmul ${dtype}, batch ${tokens}`,
    flops: 2 * tokens * outputs * inputs,
    bytes: outputs * inputs * bytesPerElement(dtype),
    prepare(kernels, cold) {
      const [x, out] = [noise(tokens, inputs), noise(tokens, outputs)];
      return () => kernels.matmul(x, cold.take(dtype, outputs, inputs), out);
    },
  };
}

function experts(count: number, tokens: number): Case {
  const { hidden, inner } = model;
  return {
    name: `${count} experts bf16, batch ${tokens} each`,
    flops: 6 * count * tokens * hidden * inner,
    bytes: 6 * count * hidden * inner,
    prepare(kernels, cold) {
      const [x, out] = [noise(tokens, hidden), noise(tokens, hidden)];
      const routing = { rows: new Int32Array(tokens).map((_, i) => i), weights: new Float32Array(tokens).fill(0.1) };
      const take = (rows: number, cols: number): Matrix => cold.take("bf16", rows, cols);
      return () => {
        const work = Array.from({ length: count }, () => ({
          gate: take(inner, hidden),
          up: take(inner, hidden),
          down: take(hidden, inner),
          ...routing,
        }));
        kernels.feedForward(x, work, out);
      };
    },
  };
}

function attention(dtype: FloatType, queryCount: number, keyCount: number): Case {
  const { heads, kvHeads, headWidth: width } = model;
  const layout = {
    heads: kvHeads,
    width,
    pageSize,
    pageStride: kvHeads * pageSize * width,
    headStride: pageSize * width,
    slotStride: width,
  };
  return {
    name: `attention ${dtype}, ${queryCount} over ${keyCount} tokens`,
    flops: 4 * heads * width * queryCount * (keyCount - (queryCount - 1) / 2),
    bytes: 2 * keyCount * kvHeads * width * bytesPerElement(dtype),
    prepare(kernels, cold) {
      const [queries, out] = [noise(queryCount, heads * width), noise(queryCount, heads * width)];
      const positions = new Int32Array(queryCount).map((_, i) => keyCount - queryCount + i);
      const pages = new Int32Array(keyCount / pageSize).map((_, i, all) => (i * 37) % all.length);
      const take = (): KvPages => ({ dtype, data: cold.take(dtype, keyCount, kvHeads * width).data, ...layout });
      const segments = [{ queryCount, keyCount, pages }];
      return () =>
        kernels.attention({ queries, positions, keys: take(), values: take(), segments, scale: width ** -0.5, out });
    },
  };
}

function sampling(name: string, settings: Partial<SamplingParams>): Case {
  const limits = { maxTokens: 1, minTokens: 0, stopTokenIds: [], topP: 1, topK: 0, minP: 0, topLogprobs: 0 };
  const penalties = { presencePenalty: 0, frequencyPenalty: 0, repetitionPenalty: 1, logitBias: [] };
  const all: SamplingParams = { ...limits, ...penalties, temperature: 1, seed: 7, logprobsMode: "raw", ...settings };
  return {
    name: `sample, ${name}`,
    prepare(kernels) {
      const [sampler, logits] = [new Sampler(kernels), noise(1, model.vocabulary).data.map((x) => 8 * x)];
      let position = 0;
      return () => sampler.sample(logits, all, { index: 0, position: position++, outputLength: 0 });
    },
  };
}

const cases = [
  ...[1, 2, 4, 8, 32, 512].map((tokens) => product("bf16", tokens)),
  ...[experts(8, 1), experts(8, 2), experts(8, 4), experts(2, 32), experts(1, 128)],
  ...(["f16", "i8", "f32"] as const).flatMap((dtype) => [product(dtype, 1), product(dtype, 32)]),
  ...(["f32", "bf16"] as const).flatMap((dtype) => [attention(dtype, 1, 2048), attention(dtype, 128, 2048)]),
  sampling("greedy", { temperature: 0 }),
  sampling("temperature 1", {}),
  sampling("top-p 0.95", { topP: 0.95 }),
  sampling("top-k 20, top-p 0.95", { topK: 20, topP: 0.95 }),
];

function medianSeconds(call: () => void): number {
  call();
  const times: number[] = [];
  for (let total = 0; total < 300 || times.length < 3; total += times.at(-1) as number) {
    const start = performance.now();
    call();
    times.push(performance.now() - start);
  }
  return median(times) / 1000;
}

export async function run(args: string[]): Promise<void> {
  const kernels = loadKernels();
  const bandwidth = measureMemoryBandwidth();
  const cold = new ColdMemory(kernels);
  const table = new Table({
    head: ["Median of one thread", "ms", "GFLOP/s", "GB/s", "Of bandwidth"],
    colAligns: ["left", "right", "right", "right", "right"],
    style: { head: [], border: [], compact: true },
  });
  for (const { name, flops, bytes, prepare } of cases) {
    if (args.length > 0 && !args.some((word) => name.includes(word))) continue;
    const seconds = medianSeconds(prepare(kernels, cold));
    const rate = (amount?: number): string => (amount ? (amount / seconds / 1e9).toFixed(1) : "");
    const share = bytes ? `${Math.round((100 * bytes) / seconds / bandwidth)}%` : "";
    table.push([name, (seconds * 1000).toFixed(3), rate(flops), rate(bytes), share]);
  }
  console.log(`${kernels.name} kernels; one thread reads memory at ${(bandwidth / 1e9).toFixed(1)} GB/s`);
  console.log(table.toString());
}
