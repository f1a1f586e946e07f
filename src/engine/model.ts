import type { TensorRole } from "../model/catalogue.js";
import type { CheckpointTensor } from "../model/checkpoint.js";
import type { ModelConfig } from "../model/config.js";
import { kvShapeOf, storedWidth } from "../model/kv-shape.js";
import { type Grid, kvHeadsOf, kvWays, type Tuning } from "../parallel/layouts.js";
import { lengthOf } from "../parallel/placement.js";
import { range } from "../support/collections.js";
import type { DType } from "../tensor/index.js";
import { pageTokens } from "./scheduler/sequence.js";

/** Everything about a model but its values. A node that joins gets this from its peers. */
export interface Model {
  config: ModelConfig;
  tensors: CheckpointTensor[];
  /** How the unit holds it. */
  tuning?: Tuning;
}

const byName = new WeakMap<Model, Map<string, CheckpointTensor>>();

export function tensorNamed(model: Model, name: string): CheckpointTensor {
  if (!byName.has(model)) byName.set(model, new Map(model.tensors.map((tensor) => [tensor.name, tensor])));
  const tensor = byName.get(model)?.get(name);
  if (!tensor) throw new RangeError(`the model has no ${name}`);
  return tensor;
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
