import { randomUUID } from "node:crypto";
import { mkdir, open, readdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { z } from "zod";
import type { ProcessGroup } from "../../distributed/collective/types.js";
import type { Box, Placement } from "../../distributed/reshard/placement.js";
import { planTransfers } from "../../distributed/reshard/plan-transfers.js";
import { reshard } from "../../distributed/reshard/reshard.js";
import { sliceTile } from "../../distributed/tiles.js";
import { type Matrix, newMatrix } from "../../kernels/index.js";
import type { CheckpointTensor } from "../../model/loader/checkpoint.js";
import { parseWithSchema, readModelJson } from "../../model/loader/folder.js";
import { type TensorSource, writeSafetensors } from "../../model/loader/safetensors.js";
import { storageLocationsOf } from "../../model/loader/weight-names.js";
import { groupBy } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { type StateName, stateNames } from "./optimizer.js";
import type { ShardedStateDict, StateKind } from "./state-dict.js";

export const checkpointVersion = 1;
export const metadataFile = "moeshift-training.json";
export const optimizerFolder = "optimizer";

const checkpointMetadataSchema = z.object({
  /** Adam's t. */
  updates: z.int().min(0),
  /** What the trainer's caller needs in order to go on. */
  job: z.unknown().optional(),
});

export type CheckpointMetadata = z.output<typeof checkpointMetadataSchema>;

/** Each state is laid out as a float32 model, so that any plan can read its own slices. */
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

export const tempFolderPrefix = ".draft-";

/** The files of a Hugging Face folder that describe the model and its tokenizer. */
const companion = /^(?!.*\.index\.json$).*\.(json|jinja|model|txt|tiktoken)$/;

interface Destination extends CheckpointMetadata {
  folder: string;
  /** A folder with the model's configuration and tokenizer. */
  like: string;
}

/** Gathers a layer at a time on rank 0, which alone writes. The folder appears whole or not at all. */
export async function saveCheckpoint(
  holdings: ShardedStateDict,
  world: ProcessGroup,
  destination: Destination,
): Promise<void> {
  const { folder, like, updates, job } = destination;
  if (world.rank > 0) {
    for (const holding of ["weights", ...stateNames] as const) {
      for await (const _ of gather(holdings, holding, world));
    }
    return;
  }
  const draft = join(dirname(folder), tempFolderPrefix + randomUUID());
  try {
    const companions = (await readdir(like)).filter((name) => companion.test(name) && name !== metadataFile);
    await writeModel(draft, like, companions, tensorsOf(holdings, "weights", world));
    for (const name of stateNames) {
      await writeModel(stateFolder(draft, name), like, ["config.json"], tensorsOf(holdings, name, world));
    }
    const progress = JSON.stringify({ version: checkpointVersion, updates, job });
    await writeFile(join(draft, metadataFile), `${progress}\n`, { flush: true });
    await syncFolder(draft);
    await rename(draft, folder);
    await syncFolder(dirname(folder));
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
}

async function writeModel(folder: string, like: string, companions: string[], tensors: TensorSource[]): Promise<void> {
  await mkdir(folder, { recursive: true });
  for (const name of companions) await writeFile(join(folder, name), await readFile(join(like, name)), { flush: true });
  await writeSafetensors(join(folder, "model.safetensors"), tensors);
  await syncFolder(folder);
}

/** Under the names that the family's published checkpoints use. They must be read in order. */
function tensorsOf(holdings: ShardedStateDict, holding: StateKind, world: ProcessGroup): TensorSource[] {
  const gathered = gather(holdings, holding, world);
  return inLayers(holdings.tensors)
    .flat()
    .map((tensor) => {
      const [{ name, shape }] = storageLocationsOf(holdings.config, tensor);
      async function* chunks(): AsyncGenerator<Uint8Array> {
        const { data } = (await gathered.next()).value as Matrix;
        yield new Uint8Array(data.buffer);
      }
      return { name, shape, dtype: holdings.dtypeOf(holding, tensor.name), chunks };
    });
}

/** Yields every tensor on rank 0, and nothing on the others. */
async function* gather(holdings: ShardedStateDict, holding: StateKind, world: ProcessGroup): AsyncGenerator<Matrix> {
  const from = await holdings.placement(holding, world);
  const source = holdings.store(holding);
  const boxOf = ({ rows, columns }: { rows: number; columns: number }): Box => ({
    rows: [0, rows],
    cols: [0, columns],
  });
  for (const tensors of inLayers(holdings.tensors)) {
    const to: Placement = new Map(tensors.map((tensor) => [tensor.name, [{ rank: 0, box: boxOf(tensor) }]]));
    const wholes = new Map<string, Matrix>();
    for (const { name, rows, columns } of world.rank === 0 ? tensors : []) {
      wholes.set(name, newMatrix(holdings.dtypeOf(holding, name), rows, columns));
    }
    const views = (tensor: string, box: Box): Matrix[] => {
      const whole = wholes.get(tensor) as Matrix;
      return [sliceTile(whole, boxOf({ rows: whole.rows, columns: whole.cols }), box)];
    };
    const stages = [planTransfers(from, to, { devices: 1 })];
    const { signal } = new AbortController();
    await reshard({ link: world, kernels: holdings.kernels, source, target: { views }, stages, signal });
    yield* wholes.values();
  }
}

function inLayers(tensors: CheckpointTensor[]): CheckpointTensor[][] {
  return [...groupBy(tensors, ({ layer, name }) => layer ?? name).values()];
}

/** A new name in a folder survives a power cut only once the folder is synced. */
async function syncFolder(path: string): Promise<void> {
  const handle = await open(path, "r");
  await handle.sync().finally(() => handle.close());
}
