import type { CheckpointTensor } from "../model/checkpoint.js";
import type { ModelConfig } from "../model/config.js";
import { kvShapeOf, storedWidth } from "../model/kv-shape.js";
import { boxOf, type Grid, headsOf, sliceWays } from "../parallel/layouts.js";
import { areaOf, type Box, lengthOf } from "../parallel/placement.js";
import { at, range } from "../support/collections.js";
import { bytesPerElement } from "../tensor/index.js";
import { pageTokens } from "./scheduler/sequence.js";

/** Everything about a model but its values. A node that joins gets this from its peers. */
export interface Model {
  config: ModelConfig;
  tensors: CheckpointTensor[];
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

/** One rank's shards of a stage, one after another. */
export function packStage(
  config: ModelConfig,
  grid: Grid,
  rank: number,
  stage: CheckpointTensor[],
): { shards: PackedShard[]; bytes: number } {
  const shards: PackedShard[] = [];
  let bytes = 0;
  for (const tensor of stage) {
    const box = boxOf(config, grid, rank, tensor);
    if (!box) continue;
    shards.push({ tensor, box, offset: bytes });
    bytes += aligned(areaOf(box) * bytesPerElement(tensor.dtype));
  }
  return { shards, bytes };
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
  const heads = Math.max(...range(sliceWays(grid)).map((rank) => lengthOf(headsOf(config, grid, rank).kv)));
  return { layerOffsets, head, page: heads * head };
}
