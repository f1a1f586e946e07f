import { join } from "node:path";
import { z } from "zod";
import { conform, readModelJson } from "../../model/folder.js";
import { InputError } from "../../support/errors.js";
import type { StateName } from "../adama.js";

export const checkpointVersion = 1;
export const progressFile = "moeshift-training.json";
export const optimizerFolder = "optimizer";

const progressSchema = z.object({
  /** Adam's t. */
  updates: z.int().min(0),
  /** What the trainer's caller needs in order to go on. */
  job: z.unknown().optional(),
});

export type Progress = z.output<typeof progressSchema>;

/** Each state is laid out as a float32 model, so that any plan can read its own slices. */
export function stateFolder(checkpoint: string, state: StateName): string {
  return join(checkpoint, optimizerFolder, state);
}

export async function readProgress(checkpoint: string): Promise<Progress> {
  const path = join(checkpoint, progressFile);
  const saved = await readModelJson(checkpoint, progressFile, z.looseObject({ version: z.int() }));
  if (saved.version !== checkpointVersion) {
    throw new InputError(`${path} has version ${saved.version}, and this moeshift reads ${checkpointVersion}`);
  }
  return conform(saved, progressSchema, path);
}
