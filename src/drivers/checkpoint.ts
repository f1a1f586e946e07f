import { existsSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { readOptionalModelJson } from "../model/folder.js";
import { specWeights, type Weights } from "../protocol/controls.js";
import { InputError } from "../support/errors.js";

/** Weights as an outside engine gets them: from a folder, which it reads again at every start and refresh. */
export interface Checkpoint {
  serial: number;
  path: string;
  /** The folder's shards when it was first named. A trainer may since have written the next step over them. */
  stamp: string;
}

const indexSchema = z.object({ weight_map: z.record(z.string(), z.string()).default({}) });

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
  return { serial, path: path ?? specPath, stamp: JSON.stringify(shardsOf(path ?? specPath)) };
}

/** An engine that reloads from a part of a checkpoint keeps its old weights for the rest. */
export async function checkWhole({ path }: Checkpoint): Promise<void> {
  const present = shardsOf(path).map(({ name }) => name);
  if (present.length === 0) throw new InputError(`${path} has no .safetensors files`);
  const index = await readOptionalModelJson(path, "model.safetensors.index.json", indexSchema);
  const missing = Object.values(index.weight_map).find((name) => !present.includes(name));
  if (missing) throw new InputError(`${path} lacks ${missing}, which its index names`);
}

export function checkUnchanged({ path, stamp }: Checkpoint): void {
  if (JSON.stringify(shardsOf(path)) === stamp) return;
  throw new Error(`${path} no longer holds the weights that are being served; give each update a folder of its own`);
}
