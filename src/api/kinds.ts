import { type GPUPool, gpuPoolDefinition } from "./gpu-pool.js";
import { type LayoutSwitch, layoutSwitchDefinition } from "./layout-switch.js";
import type { ResourceDefinition } from "./meta.js";
import { type MoEService, moeServiceDefinition } from "./moe-service.js";
import { type RolloutJob, rolloutJobDefinition } from "./rollout-job.js";
import { type TrainingJob, trainingJobDefinition } from "./training-job.js";

export interface Resources {
  GPUPool: GPUPool;
  MoEService: MoEService;
  LayoutSwitch: LayoutSwitch;
  RolloutJob: RolloutJob;
  TrainingJob: TrainingJob;
}

export type ResourceKind = keyof Resources;

export const resourceDefinitions: Record<ResourceKind, ResourceDefinition> = {
  GPUPool: gpuPoolDefinition,
  MoEService: moeServiceDefinition,
  LayoutSwitch: layoutSwitchDefinition,
  RolloutJob: rolloutJobDefinition,
  TrainingJob: trainingJobDefinition,
};

export function isResourceKind(kind: unknown): kind is ResourceKind {
  return typeof kind === "string" && Object.hasOwn(resourceDefinitions, kind);
}
