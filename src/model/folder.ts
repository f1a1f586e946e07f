import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import type { z } from "zod";
import { InputError } from "../support/errors.js";
import { parseJson, readText } from "../support/text.js";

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
  return conform(parsePythonJson(text, path), schema, path);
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

export function conform<T>(value: unknown, schema: z.ZodType<T>, source: string): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  throw new InputError([source, issue?.path.join("."), issue?.message].filter(Boolean).join(": "));
}
