import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createPodMemory } from "../../../src/distributed/transport/pod-memory.js";
import { loadKernels, newMatrix } from "../../../src/kernels/index.js";
import type { ModelConfig } from "../../../src/model/config.js";
import { Checkpoint } from "../../../src/model/loader/checkpoint.js";
import { SafetensorsFile } from "../../../src/model/loader/safetensors.js";
import { storageLocationsOf } from "../../../src/model/loader/weight-names.js";
import { tensorSpecsOf } from "../../../src/model/tensor-specs.js";
import { stateFolder } from "../../../src/rl/train/checkpoint.js";
import type { TrainingSample } from "../../../src/rl/train/micro-batch.js";
import { type AdamSettings, adamDefaults } from "../../../src/rl/train/optimizer.js";
import { type LayerPlan, type StagePlan, type TrainingPlan, worldSizeOf } from "../../../src/rl/train/plan.js";
import { Trainer, type TrainerOptions, type TrainStep } from "../../../src/rl/train/trainer.js";
import { range } from "../../../src/support/collections.js";
import { openAll } from "../../distributed/collective/support.js";
import { scratchFolder } from "../../support/fixtures.js";

export type Tensors = Map<string, Float32Array>;

export function stage(layers: number, dataDegree = 1, tensorDegree = 1, layer: Partial<LayerPlan> = {}): StagePlan {
  return { layers: range(layers).map(() => ({ recompute: false, ...layer })), dataDegree, tensorDegree };
}

export function openRanks(count: number) {
  const pod = createPodMemory(count);
  return openAll(range(count).map((device) => ({ address: { instance: "trainer", device }, pod })));
}

type Options = Partial<Pick<TrainerOptions, "resume" | "kernels"> & AdamSettings>;

/** All ranks of a plan, in this thread. */
export async function startTrainers(folder: string, plan: TrainingPlan, { resume, kernels, ...adam }: Options = {}) {
  const communicators = await openRanks(worldSizeOf(plan));
  const shared = { ranks: communicators.map(({ address }) => address), epoch: 1, plan, folder, resume, kernels };
  const optimizer = { ...adamDefaults, ...adam };
  const ranks = await Promise.all(
    communicators.map((communicator) => Trainer.open({ ...shared, communicator, optimizer })),
  );
  const save = async () => {
    const checkpoint = join(scratchFolder(), "checkpoint");
    await Promise.all(ranks.map((rank) => rank.save(checkpoint, folder)));
    return checkpoint;
  };
  return {
    ranks,
    save,
    update: async (update: TrainStep) => (await Promise.all(ranks.map((rank) => rank.trainStep(update))))[0],
    async state() {
      const saved = await save();
      const read = (name: "master" | "first" | "second") => readModel(stateFolder(saved, name));
      return { master: await read("master"), first: await read("first"), second: await read("second") };
    },
  };
}

export async function readModel(folder: string): Promise<Tensors> {
  const model = await Checkpoint.open(folder);
  const entries = model.tensors.map(({ name, dtype, rows, columns }) => {
    const [stored, wide] = [newMatrix(dtype, rows, columns), newMatrix("f32", rows, columns)];
    model.read(name, stored.data);
    loadKernels().copy(stored, wide);
    return [name, wide.data] as const;
  });
  model.close();
  return new Map(entries);
}

/** The batch and the loss that PyTorch worked on, for the model in `folder`. */
export function loadTraining(folder: string): { samples: TrainingSample[]; loss: number } {
  const { batch, loss } = JSON.parse(readFileSync(`${folder}.expected.json`, "utf8")).training;
  const samples = batch.map((row: { prompt_token_ids: number[]; token_ids: number[]; advantage: number }) => ({
    promptTokenIds: row.prompt_token_ids,
    tokenIds: row.token_ids,
    advantage: row.advantage,
  }));
  return { samples, loss };
}

export function loadGradients(folder: string, config: ModelConfig): Tensors {
  const file = new SafetensorsFile(`${folder}.gradients.safetensors`);
  const entries = tensorSpecsOf(config).map((spec) => {
    const values = new Float32Array(spec.rows * spec.columns);
    const [position] = storageLocationsOf(config, spec).flatMap(({ name, firstRow }) =>
      file.tensors.filter((one) => one.name === name).map((one) => one.position + 4 * firstRow * spec.columns),
    );
    file.read(new Uint8Array(values.buffer), position);
    return [spec.name, values] as const;
  });
  file.close();
  return new Map(entries);
}

/** The greatest difference in any tensor, as a fraction of that tensor's largest expected value. */
export function worstError(actual: Tensors, expected: Tensors) {
  let worst = 0;
  for (const [name, values] of expected) {
    const got = actual.get(name) as Float32Array;
    let [difference, peak] = [0, 1e-30];
    for (let i = 0; i < values.length; i++) {
      difference = Math.max(difference, Math.abs(got[i] - values[i]));
      peak = Math.max(peak, Math.abs(values[i]));
    }
    worst = Math.max(worst, difference / peak);
  }
  return worst;
}
