import { readdir, realpath } from "node:fs/promises";
import { isAbsolute, join, relative, resolve, sep } from "node:path";
import { z } from "zod";
import { readModelJson } from "../model/folder.js";
import { weightFilesOf } from "../model/safetensors/shards.js";
import type { Weights } from "../protocol/controls.js";
import { InputError } from "../support/errors.js";
import { unreadable } from "../support/text.js";

/** The settings in config.json that decide which tensors there are and their sizes, in any architecture. */
const shapeSetting = /^model_type$|(hidden|intermediate|vocab)_size$|_(heads?|layers?|experts|dim|rank)$/;

const configSchema = z.looseObject({ text_config: z.looseObject({}).nullish() });

/** The folders that requests may name. `root` is the model's volume. */
export class Checkpoints {
  constructor(
    private readonly modelPath: string,
    private readonly root: string = modelPath,
  ) {}

  /** The same weights with an absolute path, once that is known to hold this model and to stay in the volume. */
  async locate(weights: Weights): Promise<Weights> {
    if (weights.path === undefined) return weights;
    const root = await real(this.root);
    const named = resolve(this.root, weights.path);
    const confine = async (path: string): Promise<string> => {
      // The name is judged first, so that an error tells nothing of what exists outside.
      const target = isWithin(this.root, path) || isWithin(root, path) ? await real(path) : undefined;
      if (target !== undefined && isWithin(root, target)) return target;
      throw new InputError(`${path} leads out of the model's volume, ${this.root}`);
    };
    const path = await confine(named);
    const names = await readdir(path).catch(() => {
      throw new InputError(`${named} is not a readable folder; name the folder that holds config.json`);
    });
    for (const name of names) await confine(join(path, name));
    await this.checkShape(path);
    for (const file of await weightFilesOf(path)) await confine(file);
    return { ...weights, path };
  }

  /** Versions of Transformers differ in which defaults they write, so only settings that both files have count. */
  private async checkShape(folder: string): Promise<void> {
    const [served, offered] = [await settingsOf(this.modelPath), await settingsOf(folder)];
    for (const [key, value] of Object.entries(offered)) {
      const [theirs, ours] = [value, served[key]].map((one) => JSON.stringify(one ?? null));
      if (!shapeSetting.test(key) || theirs === ours || theirs === "null" || ours === "null") continue;
      throw new InputError(`${folder} holds another model: ${key} is ${theirs}, and the served model's is ${ours}`);
    }
  }
}

async function settingsOf(folder: string): Promise<Record<string, unknown>> {
  const config = await readModelJson(folder, "config.json", configSchema);
  return { ...config, ...config.text_config };
}

function real(path: string): Promise<string> {
  return realpath(path).catch((error: unknown) => {
    throw unreadable(path, error);
  });
}

function isWithin(root: string, path: string): boolean {
  const way = relative(root, path);
  return way.split(sep)[0] !== ".." && !isAbsolute(way);
}
