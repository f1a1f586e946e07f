import type { Communicator } from "../../distributed/collective/communicator.js";
import type { RankAddress } from "../../distributed/transport/transport.js";
import type { Kernels } from "../../kernels/index.js";
import type { Workspace } from "../../kernels/workspace.js";
import type { ParallelConfig } from "../../model/layouts.js";
import { range } from "../../support/collections.js";
import type { ModelInfo } from "../config.js";

/** What a rank keeps across switches. */
export interface RankContext {
  model: ModelInfo;
  /** The device's memory, which holds its weights and its KV pages. */
  arena: Float32Array;
  communicator: Communicator;
  kernels: Kernels;
  workspace: Workspace;
  timeoutMs: number;
}

/** What a rank is to serve, from a load or a switch until the next switch. */
export interface RankAssignment {
  scope: GroupScope;
  parallel: ParallelConfig;
  instances: string[];
  stageOffsets: number[];
  /** The most tokens that any rank of the unit puts in a step. */
  maxStepTokens: number;
}

/** Keeps the process groups of one load, switch or update apart. Calibration switches several times in one epoch. */
export interface GroupScope {
  epoch: number;
  attempt: number;
}

/** Names a process group. Pods of different releases must arrive at the same name, so a `purpose` never changes. */
export function groupIdOf({ epoch, attempt }: GroupScope, purpose: string): { epoch: number; name: string } {
  return { epoch, name: `${purpose}-${attempt}` };
}

export function ranksOfNodes(instances: string[], devices: number): RankAddress[] {
  return instances.flatMap((instance) => range(devices).map((device) => ({ instance, device })));
}
