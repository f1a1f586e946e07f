import { randomUUID } from "node:crypto";
import { mkdir, readdir, rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import type { TrainerConfig } from "../../../api/training-job.js";
import { confineModelToClaim, parseWithSchema } from "../../../model/loader/folder.js";
import { stepRecordSchema } from "../../../protocol/training.js";
import { InputError, messageOf } from "../../../support/errors.js";
import { confineToClaims } from "../../../support/volume.js";
import { readCheckpointMetadata, tempFolderPrefix } from "../checkpoint.js";

const savedJobSchema = z.object({ name: z.string(), step: z.int().min(0), history: z.array(stepRecordSchema) });

/** What a job keeps in its checkpoints. */
export type SavedJob = z.output<typeof savedJobSchema>;

export function checkpointName(step: number): string {
  return `step-${String(step).padStart(7, "0")}`;
}

/** A job's folder of checkpoints. They are created and deleted by renaming, so each `step-` folder is complete. */
export class CheckpointStore {
  constructor(readonly path: string) {}

  /** Deletes the temporary folders that a killed job left, and returns the job's state in the newest checkpoint. */
  async open(job: string): Promise<SavedJob | undefined> {
    await mkdir(this.path, { recursive: true }).catch((error: unknown) => {
      throw new InputError(`cannot keep checkpoints in ${this.path}: ${messageOf(error)}`);
    });
    const newest = (await this.names()).at(-1);
    const folder = newest && join(this.path, newest);
    const saved = folder
      ? parseWithSchema((await readCheckpointMetadata(folder)).job, savedJobSchema, `the job in ${folder}`)
      : undefined;
    if (saved && saved.name !== job) {
      throw new InputError(`${this.path} holds the checkpoints of ${saved.name}; give ${job} a folder of its own`);
    }
    for (const name of await readdir(this.path)) {
      if (name.startsWith(tempFolderPrefix)) await rm(join(this.path, name), { recursive: true, force: true });
    }
    return saved;
  }

  async prune(keep: number): Promise<void> {
    for (const name of (await this.names()).slice(0, -keep)) {
      const temp = join(this.path, tempFolderPrefix + randomUUID());
      await rename(join(this.path, name), temp);
      await rm(temp, { recursive: true });
    }
  }

  private async names(): Promise<string[]> {
    return (await readdir(this.path)).filter((name) => /^step-\d{7}$/.test(name)).sort();
  }
}

/** Throws if the path of the prompts, the model or a checkpoint starts on a volume claim and leads out of it. */
export async function confineJobToClaims({ spec, modelPath, claimPaths }: TrainerConfig): Promise<void> {
  const root = spec.checkpoints.path;
  await confineToClaims([spec.prompts.path, root], claimPaths);
  const steps = (await readdir(root).catch(() => [])).filter((name) => name.startsWith("step-"));
  for (const folder of [modelPath, ...steps.map((name) => join(root, name))]) {
    await confineModelToClaim({ modelPath: folder, claimPaths });
  }
}
