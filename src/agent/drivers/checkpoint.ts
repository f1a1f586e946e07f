import { createHash } from "node:crypto";
import { existsSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { readOptionalModelJson } from "../../model/loader/folder.js";
import { SafetensorsFile } from "../../model/loader/safetensors.js";
import { initialWeights, type WeightsRef } from "../../protocol/controls.js";
import { numel } from "../../support/collections.js";
import { InputError, unlessInputError } from "../../support/errors.js";

/** A folder of weights. vLLM and SGLang read it again at every start and reload. */
export interface CheckpointFolder {
  serial: number;
  path: string;
  /** The names, sizes and times of its files when it was first named. A trainer may have overwritten them since. */
  stamp: string;
  tensors: TensorIndex | undefined;
}

const indexSchema = z.object({ weight_map: z.record(z.string(), z.string()).default({}) });

const configSchema = z.object({
  num_hidden_layers: z.number().default(Number.POSITIVE_INFINITY),
  // Transformers leaves a setting out when it has its default, and this one's is true.
  tie_word_embeddings: z.boolean().catch(true),
});

export function weightFileStats(folder: string): { name: string; bytes: number; changedMs: number }[] {
  const names = existsSync(folder) ? readdirSync(folder).filter((name) => name.endsWith(".safetensors")) : [];
  return names.sort().flatMap((name) => {
    const stats = statSync(join(folder, name), { throwIfNoEntry: false });
    return stats ? { name, bytes: stats.size, changedMs: stats.mtimeMs } : [];
  });
}

export function inspectCheckpoint(
  specPath: string,
  { serial, path, offer }: WeightsRef = initialWeights,
): CheckpointFolder {
  if (offer && !path)
    throw new InputError("vLLM and SGLang read weights only from a folder; give the checkpoint's path");
  const folder = path ?? specPath;
  const shards = weightFileStats(folder);
  // Mistral's checkpoints hold the weights a second time in their own format, which the engines do not read too.
  const files = shards.filter(({ name }) => !name.startsWith("consolidated")).map(({ name }) => join(folder, name));
  return { serial, path: folder, stamp: JSON.stringify(shards), tensors: readTensorIndex(files) };
}

/** Throws if an update lacks files or tensors, for which an engine would silently keep its old weights. */
export async function checkComplete({ path, tensors }: CheckpointFolder, served: CheckpointFolder): Promise<void> {
  const present = weightFileStats(path).map(({ name }) => name);
  if (present.length === 0) throw new InputError(`${path} has no .safetensors files`);
  const index = await readOptionalModelJson(path, "model.safetensors.index.json", indexSchema);
  const missing = Object.values(index.weight_map).find((name) => !present.includes(name));
  if (missing) throw new InputError(`${path} lacks ${missing}, which its index names`);
  if (!tensors || !served.tensors) return;
  const config = await readOptionalModelJson(path, "config.json", configSchema);
  const model = { layers: config.num_hidden_layers, tiedEmbeddings: config.tie_word_embeddings };
  const mismatch = firstMismatch(served.tensors, tensors, model);
  if (mismatch) throw new InputError(`${path} ${mismatch}`);
}

export function isUnchanged({ path, stamp }: CheckpointFolder): boolean {
  return JSON.stringify(weightFileStats(path)) === stamp;
}

export function checkUnchanged(checkpoint: CheckpointFolder): void {
  if (isUnchanged(checkpoint)) return;
  throw new Error(
    `${checkpoint.path} no longer holds the weights that are being served; give each update a folder of its own`,
  );
}

/** Whether most of the matrices that were sampled in both have changed, so that any prediction must change too. */
export function mostlyDiffer(a: CheckpointFolder, b: CheckpointFolder): boolean {
  const shared = [...(a.tensors?.samples ?? [])].filter(([name]) => b.tensors?.samples.has(name));
  return 2 * shared.filter(([name, hash]) => b.tensors?.samples.get(name) !== hash).length > shared.length;
}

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
  return unlessInputError(() => {
    for (const path of paths) addFile(index, path, Math.ceil(sampleCount / paths.length));
    return index;
  });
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
      sizes.set(key, (sizes.get(key) ?? 0) + numel(shape));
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
