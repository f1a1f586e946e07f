import { createHash } from "node:crypto";
import { toBf16, toF16 } from "../../tensor/half.js";
import type { FloatType } from "../../tensor/matrix.js";
import { isNorm, type TensorSpec, tensorCatalogue } from "../catalogue.js";
import type { ModelConfig } from "../config.js";
import type { TensorSource } from "../safetensors/writer.js";
import { storagesOf } from "../storage.js";
import { steeredRow } from "./endings.js";

export interface WeightOptions {
  seed: number;
  dtype: FloatType;
  longTailed: boolean;
}

type Elements = Float32Array | Uint16Array;

const logitSpread = 2;
/** With the gains below, the layers together add about half of the embedding's variance of 1, at any depth. */
const residualRms = 1.2;
const chunkElements = 2 ** 19;
/** A weight is one of this many evenly spaced values, so that drawing it is a look-up in the first-level cache. */
const levelCount = 1024;

const encoders: Record<FloatType, (value: number) => number> = { f32: (value) => value, bf16: toBf16, f16: toF16 };

/** Every tensor of the model, drawn as it is written. Each depends only on the seed and its own name. */
export function randomTensors(config: ModelConfig, options: WeightOptions, signal?: AbortSignal): TensorSource[] {
  const { seed, dtype, longTailed } = options;
  const allocate = (length: number): Elements => (dtype === "f32" ? new Float32Array(length) : new Uint16Array(length));
  const catalogue = tensorCatalogue(config);
  const buffer = allocate(catalogue.reduce((most, spec) => Math.max(most, spec.columns), chunkElements));
  const levels = allocate(levelCount);
  const encode = encoders[dtype];

  function* chunksOf(spec: TensorSpec): Generator<Uint8Array> {
    const { mean, deviation } = distributionOf(config, spec);
    for (let level = 0; level < levelCount; level++) {
      levels[level] = encode(mean + deviation * Math.sqrt(12) * ((level + 0.5) / levelCount - 0.5));
    }
    let state = createHash("sha256").update(`${seed} ${spec.name}`).digest().readInt32LE() | 1;
    const rowsPerChunk = Math.floor(buffer.length / spec.columns);
    for (let first = 0; first < spec.rows; first += rowsPerChunk) {
      signal?.throwIfAborted();
      const rows = Math.min(rowsPerChunk, spec.rows - first);
      const chunk = buffer.subarray(0, rows * spec.columns);
      state = draw(chunk, levels, state);
      for (let row = 0; longTailed && row < rows; row++) {
        const values = steeredRow(config, spec, first + row, { logitSpread, residualRms });
        if (values.length > 0) chunk.set(values.map(encode), row * spec.columns);
      }
      yield new Uint8Array(chunk.buffer, 0, chunk.byteLength);
    }
  }

  return catalogue.map((spec) => {
    const [{ name, shape }] = storagesOf(config, spec);
    return { name, shape, dtype, chunks: () => chunksOf(spec) };
  });
}

/** A matrix with deviation g/√columns multiplies the size of its input by g. */
function distributionOf(config: ModelConfig, { role, columns }: TensorSpec): { mean: number; deviation: number } {
  // Longer queries and keys sharpen attention. Flat attention gives all tokens one shared part, which skews routing.
  if (role === "queryNorm" || role === "keyNorm") return { mean: 1.5, deviation: 0.1 };
  if (isNorm(role)) return { mean: 1, deviation: 0.1 };
  if (role === "embedding" && !config.tiedEmbeddings) return { mean: 0, deviation: 1 };
  const gains: Partial<Record<TensorSpec["role"], number>> = {
    embedding: logitSpread,
    head: logitSpread,
    attentionOutput: 1 / Math.sqrt(config.layers),
    denseDown: 1 / Math.sqrt(config.layers),
    expertDown: Math.sqrt((config.moe?.expertsPerToken ?? 1) / config.layers) * 0.7,
  };
  return { mean: 0, deviation: (gains[role] ?? 1) / Math.sqrt(columns) };
}

/** Marsaglia's xorshift32, with a multiplication to mix its bits. Returns the next state. */
function draw(target: Elements, levels: Elements, start: number): number {
  let state = start;
  // A write past the end of a typed array does nothing, so the last round needs no care.
  for (let index = 0; index < target.length; index += 3) {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    const bits = Math.imul(state, 0x9e3779b1);
    target[index] = levels[bits >>> 22] as number;
    target[index + 1] = levels[(bits >>> 12) & 1023] as number;
    target[index + 2] = levels[(bits >>> 2) & 1023] as number;
  }
  return state;
}
