import { readdir } from "node:fs/promises";
import { isAbsolute, join } from "node:path";
import { z } from "zod";
import { InputError } from "../../support/errors.js";
import { readModelJson } from "../folder.js";

const singleFile = "model.safetensors";
const indexFile = "model.safetensors.index.json";
const indexSchema = z.object({ weight_map: z.record(z.string(), z.string()) });

/** The paths of a model's weight files. A single file wins over an index, as it does in Transformers. */
export async function weightFilesOf(folder: string): Promise<string[]> {
  const present = await readdir(folder);
  if (present.includes(singleFile)) return [join(folder, singleFile)];
  if (!present.includes(indexFile)) {
    const other = present.find((name) => /\.(bin|pth?|gguf)$/.test(name));
    const hint = other ? `; ${other} is in a format that is not supported, so save the model as safetensors` : "";
    throw new InputError(`${folder} has neither ${singleFile} nor ${indexFile}${hint}`);
  }
  const index = await readModelJson(folder, indexFile, indexSchema);
  return [...new Set(Object.values(index.weight_map))].map((name) => {
    // Only the name is checked: the hub's cache fills a model folder with links to files outside it.
    if (isAbsolute(name) || name.split(/[/\\]/).includes("..")) {
      throw new InputError(
        `${join(folder, indexFile)} names ${JSON.stringify(name)}, which is outside the model folder`,
      );
    }
    return join(folder, name);
  });
}
