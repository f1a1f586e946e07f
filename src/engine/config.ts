import type { DType } from "../kernels/index.js";
import type { ModelConfig } from "../model/config.js";
import type { ParallelOptions } from "../model/layouts.js";
import type { CheckpointTensor } from "../model/loader/checkpoint.js";
import type { TensorRole } from "../model/tensor-specs.js";
import type { NatsAccess } from "../protocol/bus.js";
import type { EngineListener } from "../protocol/engine.js";
import type { BuiltinSettings } from "../protocol/engine-settings.js";
import type { Member } from "../protocol/unit.js";
import type { Logger } from "../support/log.js";

export interface BuiltinOptions {
  settings: BuiltinSettings;
  modelPath: string;
  devices: number;
  self: Member;
  nats: NatsAccess;
  /** The prefix of the NATS subjects that the ranks use, which is `Subjects.ranks(unit)`. */
  rankSubjects: string;
  /** The prefix of the NATS subjects under which trainers offer weights. */
  servicePrefix: string;
  podIp: string;
  /** Authenticates TCP streams between pods. Without it, ranks use NATS alone. */
  unitSecret: string | undefined;
  listener: EngineListener;
  log: Logger;
}

/** Everything about a model but the values of its weights. A node that joins gets it from its peers, as JSON. */
export interface ModelInfo {
  config: ModelConfig;
  tensors: CheckpointTensor[];
  /** The choices of `tuningOf`, which hold from the load on. */
  tuning?: ParallelOptions;
}

export const expertRoles = ["expertGate", "expertUp", "expertDown"] as const;

/** Only the large projections are quantised. Routers, vectors, the vocabulary and the latent expansion are not. */
const quantisedRoles = new Set<TensorRole>([
  ...(["query", "key", "value", "queryLatent", "queryExpansion", "latent", "attentionOutput"] as const),
  ...(["denseGate", "denseUp", "denseDown", "sharedGate", "sharedUp", "sharedDown"] as const),
  ...expertRoles,
]);

/** The type in which a rank keeps a tensor in memory. */
export function heldType({ role, dtype }: CheckpointTensor, { int8 }: ParallelOptions): DType {
  return int8 && quantisedRoles.has(role) ? "i8" : dtype;
}
