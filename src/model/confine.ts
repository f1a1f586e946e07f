import { existsSync } from "node:fs";
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { Volume } from "../support/volume.js";
import { weightFilesOf } from "./safetensors/shards.js";

/** Where a model's folder really is, once that and its files are known to stay in the volume. */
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

/** Throws if a pod's model is on a claim, and leads out of it. */
export async function confineModelToClaim(config: { modelPath: string; claimPaths: string[] }): Promise<void> {
  const claim = Volume.claimOf(config.modelPath, config.claimPaths);
  if (claim) await confineModel(config.modelPath, claim);
}
