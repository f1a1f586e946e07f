import { existsSync, statSync } from "node:fs";
import { readdir } from "node:fs/promises";
import { isAbsolute, join } from "node:path";
import { z } from "zod";
import { InputError } from "../../support/errors.js";
import { parseJson, readText } from "../../support/text.js";
import { Volume } from "../../support/volume.js";

/** The largest tokenizer.json files on the hub are some tens of megabytes. */
const maxBytes = 256 * 2 ** 20;

function checkModelFolder(folder: string): void {
  if (!existsSync(folder)) throw new InputError(`the model folder ${folder} does not exist`);
  if (!statSync(folder).isDirectory()) {
    throw new InputError(`${folder} is a file; a model is the folder that holds config.json`);
  }
}

/** A clone made without Git LFS has a few lines of text in place of each large file. */
export function refuseLfsPointer(start: string, path: string): void {
  if (start.startsWith("version https://git-lfs")) {
    throw new InputError(`${path} is a Git LFS pointer, not the file itself; run "git lfs pull" in its repository`);
  }
}

export async function readModelJson<T>(folder: string, file: string, schema: z.ZodType<T>): Promise<T> {
  checkModelFolder(folder);
  const path = join(folder, file);
  const text = await readText(path, { maxBytes });
  refuseLfsPointer(text, path);
  return parseWithSchema(parsePythonJson(text, path), schema, path);
}

/** Python writes `Infinity` and `NaN`, which JSON lacks and some configs have. They are read as null. */
export function parsePythonJson(text: string, path: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    const stringOrConstant = /("[^"\\]*(?:\\.[^"\\]*)*")|-?Infinity|NaN/g;
    return parseJson(
      text.replace(stringOrConstant, (_, string?: string) => string ?? "null"),
      path,
    );
  }
}

/** An absent file reads as `{}`. */
export async function readOptionalModelJson<T>(folder: string, file: string, schema: z.ZodType<T>): Promise<T> {
  return existsSync(join(folder, file)) ? readModelJson(folder, file, schema) : schema.parse({});
}

/** Checks a value against a schema. The error names `source` and the first field that is wrong. */
export function parseWithSchema<T>(value: unknown, schema: z.ZodType<T>, source: string): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  throw new InputError([source, issue?.path.join("."), issue?.message].filter(Boolean).join(": "));
}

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

/** Resolves the links in a model folder's path. Throws if the folder or one of its files leads out of the volume. */
export async function confineModel(folder: string, volume: Volume): Promise<string> {
  const path = await volume.confine(folder);
  // What is missing or unreadable is left for whoever reads the model to explain.
  const confineAll = async (listing: Promise<string[]>): Promise<void> => {
    for (const file of await listing.catch(() => [])) if (existsSync(file)) await volume.confine(file);
  };
  const filesIn = async (parent: string): Promise<string[]> =>
    (await readdir(parent)).map((name) => join(parent, name));
  await confineAll(filesIn(path));
  await confineAll(filesIn(join(path, "additional_chat_templates")));
  await confineAll(weightFilesOf(path));
  return path;
}

/** Throws if a pod's model is on a PersistentVolumeClaim, and a link in it leads out of that claim. */
export async function confineModelToClaim(config: { modelPath: string; claimPaths: string[] }): Promise<void> {
  const claim = Volume.claimOf(config.modelPath, config.claimPaths);
  if (claim) await confineModel(config.modelPath, claim);
}
