import { lengthOf } from "../distributed/reshard/placement.js";
import type { DType } from "../kernels/index.js";
import { kvShapeOf, type ModelConfig, storedWidth } from "../model/config.js";
import { attentionTpSizeOf, kvHeadsOf, type ParallelConfig, type ParallelOptions } from "../model/layouts.js";
import type { CheckpointTensor } from "../model/loader/checkpoint.js";
import type { TensorRole } from "../model/tensor-specs.js";
import type { NatsAccess } from "../protocol/bus.js";
import type { EngineListener } from "../protocol/engine.js";
import type { BuiltinSettings } from "../protocol/engine-settings.js";
import type { Member } from "../protocol/unit.js";
import { range } from "../support/collections.js";
import type { Logger } from "../support/log.js";
import { pageTokens } from "./scheduler/sequence.js";

/** Everything about a model but its values. A node that joins gets this from its peers. */
export interface ModelInfo {
  config: ModelConfig;
  tensors: CheckpointTensor[];
  /** How the unit holds it. */
  tuning?: ParallelOptions;
}

const byName = new WeakMap<ModelInfo, Map<string, CheckpointTensor>>();

export function tensorNamed(model: ModelInfo, name: string): CheckpointTensor {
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

export function heldType({ role, dtype }: CheckpointTensor, { int8 }: ParallelOptions): DType {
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
export function pageShape(
  config: ModelConfig,
  grid: ParallelConfig,
): { layerOffsets: number[]; head: number; page: number } {
  let head = 0;
  const layerOffsets = range(config.layers).map((layer) => {
    const offset = head;
    head += pageTokens * storedWidth(kvShapeOf(config, layer));
    return offset;
  });
  const heads = Math.max(...range(attentionTpSizeOf(grid)).map((rank) => lengthOf(kvHeadsOf(config, grid, rank))));
  return { layerOffsets, head, page: heads * head };
}

export interface BuiltinOptions {
  settings: BuiltinSettings;
  modelPath: string;
  devices: number;
  self: Member;
  nats: NatsAccess;
  /** `Subjects.ranks(unit)` */
  rankSubjects: string;
  /** Trainers offer weights under it. */
  servicePrefix: string;
  podIp: string;
  /** Without it no direct stream can be trusted, and ranks use NATS alone. */
  unitSecret: string | undefined;
  listener: EngineListener;
  log: Logger;
}
