import { readdir } from "node:fs/promises";
import { join } from "node:path";
import type { TrainerConfig } from "../../api/trainer-config.js";
import { confineModelToClaim } from "../../model/confine.js";
import { confineToClaims } from "../../support/volume.js";

/** Throws if the prompts, the model or a checkpoint is on a claim, and leads out of it. */
export async function confineJob({ spec, modelPath, claimPaths }: TrainerConfig): Promise<void> {
  const shelf = spec.checkpoints.path;
  await confineToClaims([spec.prompts.path, shelf], claimPaths);
  const steps = (await readdir(shelf).catch(() => [])).filter((name) => name.startsWith("step-"));
  for (const folder of [modelPath, ...steps.map((name) => join(shelf, name))]) {
    await confineModelToClaim({ modelPath: folder, claimPaths });
  }
}
