import { createHash } from "node:crypto";
import { toBf16, toF16 } from "../../kernels/float16.js";
import type { FloatType } from "../../kernels/matrix.js";
import type { ModelConfig } from "../config.js";
import type { TensorSource } from "../loader/safetensors.js";
import { storageLocationsOf } from "../loader/weight-names.js";
import { isNorm, type TensorSpec, tensorSpecsOf } from "../tensor-specs.js";
import { endTokenId, firstWordId } from "./tokenizer-files.js";

export interface WeightOptions {
  seed: number;
  dtype: FloatType;
  longTailed: boolean;
}

type Elements = Float32Array | Uint16Array;

/** The standard deviation of the random part of a logit. */
const logitSpread = 2;
/** The RMS at the final norm. At any depth, the layers together add about half of the embedding's variance of 1. */
const residualRms = 1.2;
const chunkElements = 2 ** 19;
/** A weight is one of this many evenly spaced values, so that drawing it is a look-up in the first-level cache. */
const levelCount = 1024;

const encoders: Record<FloatType, (value: number) => number> = { f32: (value) => value, bf16: toBf16, f16: toF16 };

/** Every tensor of the model, drawn as it is written. Each depends only on the seed and its own name. */
export function randomTensors(config: ModelConfig, options: WeightOptions, signal?: AbortSignal): TensorSource[] {
  const { seed, dtype, longTailed } = options;
  const allocate = (length: number): Elements => (dtype === "f32" ? new Float32Array(length) : new Uint16Array(length));
  const specs = tensorSpecsOf(config);
  const buffer = allocate(specs.reduce((most, spec) => Math.max(most, spec.columns), chunkElements));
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
        const values = steeredRow(config, spec, first + row);
        if (values.length > 0) chunk.set(values.map(encode), row * spec.columns);
      }
      yield new Uint8Array(chunk.buffer, 0, chunk.byteLength);
    }
  }

  return specs.map((spec) => {
    const [{ name, shape }] = storageLocationsOf(config, spec);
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

// Random weights end a sample about once in vocabSize tokens. To give lengths the long tail of a reasoning model's,
// the first two channels of the residual stream carry a two-state Markov chain. A token's embedding says whether it
// belongs to answering or to reasoning, no layer writes there, and the head turns the state into the odds below.

/** From each state, the chance at temperature 1 that the next token is of each kind. */
const chances = [
  { end: 1 / 45, answering: 1, reasoning: 1 / 250, other: 1e-3 },
  { end: 1e-5, answering: 1 / 250, reasoning: 1, other: 1e-5 },
];

type Kind = keyof (typeof chances)[number];

/** The values that replace the start of one random row. */
function steeredRow(config: ModelConfig, spec: TensorSpec, row: number): number[] {
  const zeros = (count: number): number[] => new Array<number>(count).fill(0);
  switch (spec.role) {
    case "embedding":
      return kindOf(config, row) === "reasoning" ? [0, 1] : [1, 0];
    case "attentionOutput":
    case "denseDown":
    case "expertDown":
      return row < chances.length ? zeros(spec.columns) : [];
    case "finalNorm":
      return chances.map(() => residualRms);
    case "head": {
      const kind = kindOf(config, row);
      const logits = chances.map((chance) => Math.log(chance[kind] * tokenWeights(config)[kind]));
      return kind === "end" ? [...logits, ...zeros(spec.columns - logits.length)] : logits;
    }
    default:
      return [];
  }
}

/** The last half of the words are for reasoning. A prompt seldom ends in one of those. */
function kindOf({ vocabSize }: ModelConfig, id: number): Kind {
  if (id < firstWordId) return id === endTokenId ? "end" : "other";
  return id < (firstWordId + vocabSize) / 2 ? "answering" : "reasoning";
}

/**
 * One token's share of its kind's chance, relative to a word's. The end token's logit has no random part, so it gets
 * that part's mean weight, e^(σ²/2).
 */
function tokenWeights({ vocabSize }: ModelConfig): Record<Kind, number> {
  const words = Math.max(1, (vocabSize - firstWordId) / 2);
  return { end: words * Math.exp(logitSpread ** 2 / 2), answering: 1, reasoning: 1, other: words / firstWordId };
}
