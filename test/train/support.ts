import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createPodMemory } from "../../src/collective/pod-memory.js";
import { tensorCatalogue } from "../../src/model/catalogue.js";
import { Checkpoint } from "../../src/model/checkpoint.js";
import type { ModelConfig } from "../../src/model/config.js";
import { SafetensorsFile } from "../../src/model/safetensors/reader.js";
import { storagesOf } from "../../src/model/storage.js";
import { range } from "../../src/support/collections.js";
import { loadKernels, newMatrix } from "../../src/tensor/index.js";
import { type AdamSettings, adamDefaults } from "../../src/train/adama.js";
import type { Sample } from "../../src/train/batch.js";
import { stateFolder } from "../../src/train/checkpoint/format.js";
import { type LayerPlan, ranksOf, type StagePlan, type TrainingPlan } from "../../src/train/plan.js";
import { Trainer, type TrainerOptions, type Update } from "../../src/train/trainer.js";
import { openAll } from "../collective/support.js";
import { scratchFolder } from "../support/fixtures.js";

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
  const endpoints = await openRanks(ranksOf(plan));
  const shared = { ranks: endpoints.map(({ address }) => address), epoch: 1, plan, folder, resume, kernels };
  const optimizer = { ...adamDefaults, ...adam };
  const ranks = await Promise.all(endpoints.map((endpoint) => Trainer.open({ ...shared, endpoint, optimizer })));
  const save = async () => {
    const checkpoint = join(scratchFolder(), "checkpoint");
    await Promise.all(ranks.map((rank) => rank.save(checkpoint, folder)));
    return checkpoint;
  };
  return {
    ranks,
    save,
    update: async (update: Update) => (await Promise.all(ranks.map((rank) => rank.update(update))))[0],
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
export function loadTraining(folder: string): { samples: Sample[]; loss: number } {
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
  const entries = tensorCatalogue(config).map((spec) => {
    const values = new Float32Array(spec.rows * spec.columns);
    const [position] = storagesOf(config, spec).flatMap(({ name, firstRow }) =>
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
