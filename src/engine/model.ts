import { type TensorRole, tensorName } from "../model/catalogue.js";
import type { CheckpointTensor } from "../model/checkpoint.js";
import type { ModelConfig } from "../model/config.js";
import { kvShapeOf, storedWidth } from "../model/kv-shape.js";
import { boxOf, expertWays, type Grid, kvHeadsOf, kvWays, type Tuning } from "../parallel/layouts.js";
import { type Box, lengthOf } from "../parallel/placement.js";
import { at, range } from "../support/collections.js";
import { type DType, matrixBytes } from "../tensor/index.js";
import { pageTokens } from "./scheduler/sequence.js";

/** Everything about a model but its values. A node that joins gets this from its peers. */
export interface Model {
  config: ModelConfig;
  tensors: CheckpointTensor[];
  /** How the unit holds it. */
  tuning?: Tuning;
}

export const expertRoles = ["expertGate", "expertUp", "expertDown"] as const;

/** The large projections. Routers, vectors, the vocabulary and the latent's expansion keep their stored width. */
const quantisedRoles = new Set<TensorRole>([
  ...(["query", "key", "value", "queryLatent", "queryExpansion", "latent", "attentionOutput"] as const),
  ...(["denseGate", "denseUp", "denseDown", "sharedGate", "sharedUp", "sharedDown"] as const),
  ...expertRoles,
]);

export function heldType({ role, dtype }: CheckpointTensor, { int8 }: Tuning): DType {
  return int8 && quantisedRoles.has(role) ? "i8" : dtype;
}

export const alignment = 64;

export function aligned(bytes: number): number {
  return Math.ceil(bytes / alignment) * alignment;
}

/** Weights are stored and moved in stages: the embedding, each layer, then the final norm and the head. */
export function stagesOf({ config, tensors }: Model): CheckpointTensor[][] {
  const stages = range(config.layers + 2).map((): CheckpointTensor[] => []);
  for (const tensor of tensors) {
    const { role, layer = config.layers } = tensor;
    at(stages, role === "embedding" ? 0 : layer + 1).push(tensor);
  }
  return stages;
}

export interface PackedShard {
  tensor: CheckpointTensor;
  box: Box;
  /** From the start of its stage. */
  offset: number;
}

/** One rank's shards of a stage, one after another, and then its spare slots, named as experts past the last. */
export function packStage(
  config: ModelConfig,
  grid: Grid,
  rank: number,
  stage: CheckpointTensor[],
): { shards: PackedShard[]; spares: PackedShard[]; bytes: number } {
  let bytes = 0;
  const pack = (list: PackedShard[], tensor: CheckpointTensor, box: Box | undefined): void => {
    if (!box) return;
    list.push({ tensor, box, offset: bytes });
    bytes += matrixBytes({ dtype: heldType(tensor, grid), rows: lengthOf(box.rows), cols: lengthOf(box.cols) });
  };
  const [shards, spares]: [PackedShard[], PackedShard[]] = [[], []];
  for (const tensor of stage) pack(shards, tensor, boxOf(config, grid, rank, tensor));
  for (const slot of range(expertWays(config, grid) > 1 ? (grid.spareExperts ?? 0) : 0)) {
    for (const tensor of stage.filter(({ expert }) => expert === 0)) {
      const name = tensorName(tensor.role, tensor.layer, (config.moe?.experts ?? 0) + slot);
      pack(spares, { ...tensor, name }, { rows: [0, tensor.rows], cols: [0, tensor.columns] });
    }
  }
  return { shards, spares, bytes };
}

/**
 * Sizes in floats. A page is [KV head][layer][keys, values][token][head width], so all that one head has in
 * a page moves as one block. The ranks of an attention group use the same page numbers.
 */
export function pageShape(config: ModelConfig, grid: Grid): { layerOffsets: number[]; head: number; page: number } {
  let head = 0;
  const layerOffsets = range(config.layers).map((layer) => {
    const offset = head;
    head += pageTokens * storedWidth(kvShapeOf(config, layer));
    return offset;
  });
  const heads = Math.max(...range(kvWays(grid)).map((rank) => lengthOf(kvHeadsOf(config, grid, rank))));
  return { layerOffsets, head, page: heads * head };
}
