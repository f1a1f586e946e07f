import { randomUUID } from "node:crypto";
import { mkdir, open, readdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { z } from "zod";
import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import type { Box, Placement } from "../../distributed/reshard/placement.js";
import { planTransfers } from "../../distributed/reshard/plan-transfers.js";
import { reshard } from "../../distributed/reshard/reshard.js";
import { sliceBox } from "../../distributed/tiles.js";
import { type Matrix, newMatrix } from "../../kernels/index.js";
import type { CheckpointTensor } from "../../model/loader/checkpoint.js";
import { parseWithSchema, readModelJson } from "../../model/loader/folder.js";
import { type TensorSource, writeSafetensors } from "../../model/loader/safetensors.js";
import { storageLocationsOf } from "../../model/loader/weight-names.js";
import { groupBy } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { type StateName, stateNames } from "./optimizer.js";
import type { ShardedStateDict, StateKind } from "./state-dict.js";

const checkpointVersion = 1;
export const metadataFile = "moeshift-training.json";
export const optimizerFolder = "optimizer";
export const tempFolderPrefix = ".draft-";

const checkpointMetadataSchema = z.object({
  /** Adam's step count. */
  updates: z.int().min(0),
  /** What the trainer's caller needs in order to resume. */
  job: z.unknown().optional(),
});

export type CheckpointMetadata = z.output<typeof checkpointMetadataSchema>;

/** Each optimizer state is saved as a float32 model, so that any plan can read its own shards. */
export function stateFolder(checkpoint: string, state: StateName): string {
  return join(checkpoint, optimizerFolder, state);
}

export async function readCheckpointMetadata(checkpoint: string): Promise<CheckpointMetadata> {
  const path = join(checkpoint, metadataFile);
  const saved = await readModelJson(checkpoint, metadataFile, z.looseObject({ version: z.int() }));
  if (saved.version !== checkpointVersion) {
    throw new InputError(`${path} has version ${saved.version}, and this moeshift reads ${checkpointVersion}`);
  }
  return parseWithSchema(saved, checkpointMetadataSchema, path);
}

/** The files of a Hugging Face folder that describe the model and its tokenizer. */
const modelFilePattern = /^(?!.*\.index\.json$).*\.(json|jinja|model|txt|tiktoken)$/;

interface SaveOptions extends CheckpointMetadata {
  folder: string;
  /** A folder with the model's configuration and tokenizer. */
  baseModel: string;
}

/** Saves a Hugging Face folder atomically. Rank 0 gathers one layer at a time, and is the only rank that writes. */
export async function saveCheckpoint(
  stateDict: ShardedStateDict,
  world: ProcessGroup,
  { folder, baseModel, updates, job }: SaveOptions,
): Promise<void> {
  if (world.rank > 0) {
    // The other ranks only send their shards.
    for (const kind of ["weights", ...stateNames] as const) {
      for await (const _ of gather(stateDict, kind, world));
    }
    return;
  }
  const temp = join(dirname(folder), tempFolderPrefix + randomUUID());
  const writeModel = async (to: string, kind: StateKind, files: string[]): Promise<void> => {
    await mkdir(to, { recursive: true });
    for (const name of files) await writeFile(join(to, name), await readFile(join(baseModel, name)), { flush: true });
    await writeSafetensors(join(to, "model.safetensors"), tensorsOf(stateDict, kind, world));
    await syncFolder(to);
  };
  try {
    const files = (await readdir(baseModel)).filter((name) => modelFilePattern.test(name) && name !== metadataFile);
    await writeModel(temp, "weights", files);
    for (const name of stateNames) await writeModel(stateFolder(temp, name), name, ["config.json"]);
    const metadata = JSON.stringify({ version: checkpointVersion, updates, job });
    await writeFile(join(temp, metadataFile), `${metadata}\n`, { flush: true });
    await syncFolder(temp);
    await rename(temp, folder);
    await syncFolder(dirname(folder));
  } finally {
    await rm(temp, { recursive: true, force: true });
  }
}

/** The tensors, under the names that the family's published checkpoints use. They must be read in order. */
function tensorsOf(stateDict: ShardedStateDict, kind: StateKind, world: ProcessGroup): TensorSource[] {
  const gathered = gather(stateDict, kind, world);
  return groupByLayer(stateDict.model.tensors)
    .flat()
    .map((tensor) => {
      const [{ name, shape }] = storageLocationsOf(stateDict.model.config, tensor);
      async function* chunks(): AsyncGenerator<Uint8Array> {
        const { data } = (await gathered.next()).value as Matrix;
        yield new Uint8Array(data.buffer);
      }
      return { name, shape, dtype: stateDict.dtypeOf(kind, tensor.name), chunks };
    });
}

/** Yields every tensor on rank 0, and nothing on the others. */
async function* gather(stateDict: ShardedStateDict, kind: StateKind, world: ProcessGroup): AsyncGenerator<Matrix> {
  const from = await stateDict.placement(kind, world);
  const source = stateDict.store(kind);
  for (const tensors of groupByLayer(stateDict.model.tensors)) {
    const to: Placement = new Map(tensors.map((tensor) => [tensor.name, [{ rank: 0, box: wholeBoxOf(tensor) }]]));
    const wholes = new Map<string, Matrix>();
    for (const { name, rows, columns } of world.rank === 0 ? tensors : []) {
      wholes.set(name, newMatrix(stateDict.dtypeOf(kind, name), rows, columns));
    }
    const views = (tensor: string, box: Box): Matrix[] => [sliceBox(wholes.get(tensor) as Matrix, box)];
    const stages = [planTransfers(from, to, { devices: 1 })];
    const { signal } = new AbortController();
    await reshard({ link: world, kernels: stateDict.context.kernels, source, target: { views }, stages, signal });
    yield* wholes.values();
  }
}

function wholeBoxOf({ rows, columns }: CheckpointTensor): Box {
  return { rows: [0, rows], cols: [0, columns] };
}

function groupByLayer(tensors: CheckpointTensor[]): CheckpointTensor[][] {
  return [...groupBy(tensors, ({ layer, name }) => layer ?? name).values()];
}

/** A new name in a folder survives a power cut only once the folder is synced. */
async function syncFolder(path: string): Promise<void> {
  const handle = await open(path, "r");
  await handle.sync().finally(() => handle.close());
}
