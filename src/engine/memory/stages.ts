import { type Box, lengthOf } from "../../distributed/reshard/placement.js";
import { matrixBytes } from "../../kernels/index.js";
import type { ModelConfig } from "../../model/config.js";
import { epSizeOf, type ParallelConfig, shardBoxOf } from "../../model/layouts.js";
import type { CheckpointTensor } from "../../model/loader/checkpoint.js";
import { type TensorSpec, tensorName } from "../../model/tensor-specs.js";
import { at, range } from "../../support/collections.js";
import { heldType, type ModelInfo } from "../config.js";

/** Weights are stored and moved in stages: the embedding, each layer, then the final norm and the head. */
export interface WeightStage {
  tensors: CheckpointTensor[];
  /** The first stage whose tensors have the same roles, shapes and types, and so lie and move in the same way. */
  like: number;
}

const known = new WeakMap<ModelInfo, WeightStage[]>();

export function stagesOf(model: ModelInfo): WeightStage[] {
  const stages = known.get(model) ?? sortIntoStages(model);
  known.set(model, stages);
  return stages;
}

export function stageOf({ layers }: ModelConfig, { role, layer = layers }: Pick<TensorSpec, "role" | "layer">): number {
  return role === "embedding" ? 0 : layer + 1;
}

/** Computes a value for each stage. Stages that are alike share the value of the first of them. */
export function byStage<T>(model: ModelInfo, compute: (tensors: CheckpointTensor[]) => T): T[] {
  const values: T[] = [];
  for (const { tensors, like } of stagesOf(model)) values.push(values[like] ?? compute(tensors));
  return values;
}

function sortIntoStages({ config, tensors }: ModelInfo): WeightStage[] {
  const lists = range(config.layers + 2).map((): CheckpointTensor[] => []);
  for (const tensor of tensors) at(lists, stageOf(config, tensor)).push(tensor);
  const kinds = lists.map((list) => list.map((t) => `${t.role} ${t.expert} ${t.rows} ${t.columns} ${t.dtype}`).join());
  return lists.map((list, stage) => ({ tensors: list, like: kinds.indexOf(at(kinds, stage)) }));
}

export interface PackedShard {
  tensor: CheckpointTensor;
  box: Box;
  /** In bytes from the start of its stage. */
  offset: number;
}

/** Lays out one rank's shards of a stage, and then its spare slots, which are numbered as experts past the last. */
export function packStage(
  config: ModelConfig,
  parallel: ParallelConfig,
  rank: number,
  stage: CheckpointTensor[],
): { shards: PackedShard[]; spares: PackedShard[]; bytes: number } {
  let bytes = 0;
  const pack = (list: PackedShard[], tensor: CheckpointTensor, box: Box | undefined): void => {
    if (!box) return;
    list.push({ tensor, box, offset: bytes });
    bytes += matrixBytes({ dtype: heldType(tensor, parallel), rows: lengthOf(box.rows), cols: lengthOf(box.cols) });
  };
  const [shards, spares]: [PackedShard[], PackedShard[]] = [[], []];
  for (const tensor of stage) pack(shards, tensor, shardBoxOf(config, parallel, rank, tensor));
  for (const slot of range(epSizeOf(config, parallel) > 1 ? (parallel.spareExperts ?? 0) : 0)) {
    for (const tensor of stage.filter(({ expert }) => expert === 0)) {
      const expert = (config.moe?.experts ?? 0) + slot;
      pack(
        spares,
        { ...tensor, expert, name: tensorName(tensor.role, tensor.layer, expert) },
        { rows: [0, tensor.rows], cols: [0, tensor.columns] },
      );
    }
  }
  return { shards, spares, bytes };
}
