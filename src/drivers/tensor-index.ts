import { createHash } from "node:crypto";
import { SafetensorsFile } from "../model/safetensors/reader.js";
import { InputError } from "../support/errors.js";

/** What a driver remembers of a checkpoint's tensors, since its files may be gone by the next update. */
export interface TensorIndex {
  /** How many numbers each tensor has. A layer's routed experts count as one, as checkpoints stack them or not. */
  sizes: Map<string, number>;
  /** A hash of the first bytes of some matrices. */
  samples: Map<string, string>;
}

const sampleCount = 64;
const sampleBytes = 4096;

/** Engines compute these themselves, or do without them. */
const optionalTensor = /\.(inv_freq|[kv]_scale)$/;

/** Reads only headers and samples. It gives up on files that it cannot parse, which the engine will then judge. */
export function readTensorIndex(paths: string[]): TensorIndex | undefined {
  const index: TensorIndex = { sizes: new Map(), samples: new Map() };
  try {
    for (const path of paths) addFile(index, path, Math.ceil(sampleCount / paths.length));
    return index;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/**
 * An engine keeps its old values for a tensor that an update lacks, and says nothing. A checkpoint may leave out a
 * tied output matrix, and the layers after the model's last, which are for multi-token prediction.
 */
export function firstMismatch(
  served: TensorIndex,
  offered: TensorIndex,
  model: { layers: number; tiedEmbeddings: boolean },
): string | undefined {
  for (const [name, size] of served.sizes) {
    const layer = Number(/\blayers\.(\d+)\./.exec(name)?.[1] ?? 0);
    const isTied = model.tiedEmbeddings && name.endsWith("lm_head.weight");
    const found = offered.sizes.get(name);
    if (found === size || layer >= model.layers || isTied || optionalTensor.test(name) || name.startsWith("mtp."))
      continue;
    return found === undefined
      ? `lacks ${name}`
      : `has ${found} numbers in ${name}, where the served model has ${size}`;
  }
  return undefined;
}

function addFile({ sizes, samples }: TensorIndex, path: string, count: number): void {
  const file = new SafetensorsFile(path, { anyType: true });
  try {
    for (const { name, shape } of file.entries) {
      const key = name.replace("block_sparse_moe", "mlp").replace(/(?<=\.experts)\..*/, "");
      sizes.set(key, (sizes.get(key) ?? 0) + shape.reduce((product, length) => product * length, 1));
    }
    const matrices = file.entries.filter(({ shape }) => shape.length > 1);
    const stride = Math.ceil(matrices.length / count);
    for (const { name, dtype, position, bytes } of matrices.filter((_, place) => place % stride === 0)) {
      const sample = Buffer.alloc(Math.min(bytes, sampleBytes));
      file.read(sample, position);
      samples.set(`${name} ${dtype}`, createHash("sha256").update(sample).digest("base64"));
    }
  } finally {
    file.close();
  }
}
