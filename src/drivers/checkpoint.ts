import { existsSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { readOptionalModelJson } from "../model/folder.js";
import { specWeights, type Weights } from "../protocol/controls.js";
import { InputError } from "../support/errors.js";
import { firstMismatch, readTensorIndex, type TensorIndex } from "./tensor-index.js";

/** Weights as an outside engine gets them: from a folder, which it reads again at every start and refresh. */
export interface Checkpoint {
  serial: number;
  path: string;
  /** The folder's shards when it was first named. A trainer may since have written the next step over them. */
  stamp: string;
  tensors: TensorIndex | undefined;
}

const indexSchema = z.object({ weight_map: z.record(z.string(), z.string()).default({}) });

const configSchema = z.object({
  num_hidden_layers: z.number().default(Number.POSITIVE_INFINITY),
  // Transformers leaves a setting out when it has its default, and this one's is true.
  tie_word_embeddings: z.boolean().catch(true),
});

export function shardsOf(folder: string): { name: string; bytes: number; changedMs: number }[] {
  const names = existsSync(folder) ? readdirSync(folder).filter((name) => name.endsWith(".safetensors")) : [];
  return names.sort().flatMap((name) => {
    const stats = statSync(join(folder, name), { throwIfNoEntry: false });
    return stats ? { name, bytes: stats.size, changedMs: stats.mtimeMs } : [];
  });
}

export function checkpointOf(specPath: string, { serial, path, offer }: Weights = specWeights): Checkpoint {
  if (offer && !path)
    throw new InputError("vLLM and SGLang read weights only from a folder; give the checkpoint's path");
  const folder = path ?? specPath;
  const shards = shardsOf(folder);
  // Mistral's checkpoints hold the weights a second time in their own format, which the engines do not read too.
  const files = shards.filter(({ name }) => !name.startsWith("consolidated")).map(({ name }) => join(folder, name));
  return { serial, path: folder, stamp: JSON.stringify(shards), tensors: readTensorIndex(files) };
}

/** An engine that reloads from a part of a checkpoint keeps its old weights for the rest. */
export async function checkWhole({ path, tensors }: Checkpoint, served: Checkpoint): Promise<void> {
  const present = shardsOf(path).map(({ name }) => name);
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

export function isUnchanged({ path, stamp }: Checkpoint): boolean {
  return JSON.stringify(shardsOf(path)) === stamp;
}

export function checkUnchanged(checkpoint: Checkpoint): void {
  if (isUnchanged(checkpoint)) return;
  throw new Error(
    `${checkpoint.path} no longer holds the weights that are being served; give each update a folder of its own`,
  );
}

/** Whether most of the matrices that were sampled in both have changed, so that any prediction must change too. */
export function mostlyDiffer(a: Checkpoint, b: Checkpoint): boolean {
  const shared = [...(a.tensors?.samples ?? [])].filter(([name]) => b.tensors?.samples.has(name));
  return 2 * shared.filter(([name, hash]) => b.tensors?.samples.get(name) !== hash).length > shared.length;
}
