import { stat } from "node:fs/promises";
import { z } from "zod";
import { confineModel, readModelJson, weightFilesOf } from "../model/loader/folder.js";
import type { WeightsRef } from "../protocol/controls.js";
import { InputError } from "../support/errors.js";
import { unreadable } from "../support/text.js";
import { Volume } from "../support/volume.js";

/** The settings in config.json that decide which tensors there are and their sizes, in any architecture. */
const shapeSetting = /^model_type$|(hidden|intermediate|vocab)_size$|_(heads?|layers?|experts|dim|rank)$/;

const configSchema = z.looseObject({ text_config: z.looseObject({}).nullish() });

/** The folders that requests may name. `root` is the model's volume. */
export class CheckpointLocator {
  constructor(
    private readonly modelPath: string,
    private readonly root: string = modelPath,
  ) {}

  /** The same weights with an absolute path, once that is known to hold this model and to stay in the volume. */
  async locate(weights: WeightsRef): Promise<WeightsRef> {
    if (weights.path === undefined) return weights;
    const path = await confineModel(weights.path, new Volume(this.root, "the model's volume"));
    const found = await stat(path).catch((error: unknown) => Promise.reject(unreadable(path, error)));
    if (!found.isDirectory()) {
      throw new InputError(`${path} is not a readable folder; name the folder that holds config.json`);
    }
    await this.checkShape(path);
    await weightFilesOf(path);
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
