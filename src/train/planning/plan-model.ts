import type { ModelConfig } from "../../model/config.js";
import { type Accelerator, typicalCpu } from "../../planner/catalogue.js";
import { InputError } from "../../support/errors.js";
import type { TrainingPlan } from "../plan.js";
import { modelLayers, type Workload } from "./model-layers.js";
import { planPipeline } from "./piper/piper.js";
import type { Pipeline } from "./piper/problem.js";
import type { Machine } from "./primepar/operator-cost.js";

export interface PlanOptions extends Workload {
  nodes: number;
  devicesPerNode: number;
  memoryBytesPerDevice?: number | undefined;
  microBatches: number;
}

/** The trainer computes in float32, and on a GPU mixed precision would be used. Both keep 12 bytes of optimizer state. */
export function machineOf(accelerator: Accelerator, devicesPerNode: number): Machine {
  const isCpu = accelerator.family === "cpu";
  const elementBytes = isCpu ? 4 : 2;
  return {
    ...accelerator,
    flops: accelerator.flops.bf16,
    latencySeconds: isCpu ? 100e-6 : 10e-6,
    devicesPerNode,
    elementBytes,
    stateBytes: elementBytes + 12,
  };
}

/** The best pipeline for a model and the plan that runs it, or nothing if none fits. It may leave devices idle. */
export function searchModel(
  config: ModelConfig,
  options: Omit<PlanOptions, "nodes" | "devicesPerNode"> & { devices: number },
  machine: Machine,
): { pipeline: Pipeline; plan: TrainingPlan } | undefined {
  const { devices, microBatches, memoryBytesPerDevice = Number.MAX_SAFE_INTEGER } = options;
  const { layers, plans, scratchBytes } = modelLayers(config, options, machine, devices);
  const bytesPerSecond = devices > machine.devicesPerNode ? machine.networkBytesPerSecond : machine.linkBytesPerSecond;
  const memoryBytes = memoryBytesPerDevice - scratchBytes;
  const pipeline = planPipeline(layers, { devices, microBatches, memoryBytes, bytesPerSecond });
  const stages = pipeline?.stages.map(({ layers: chosen, dataDegree, tensorDegree }) => ({
    layers: chosen.flatMap(({ option }) => plans.get(option) ?? []),
    dataDegree,
    tensorDegree,
  }));
  return pipeline && stages && { pipeline, plan: { stages } };
}

/** The plan for the built-in trainer, whose ranks are CPU cores. */
export function planModel(config: ModelConfig, options: PlanOptions): TrainingPlan {
  const devices = options.nodes * options.devicesPerNode;
  const found = searchModel(config, { ...options, devices }, machineOf(typicalCpu, options.devicesPerNode));
  if (found) return found.plan;
  throw new InputError(
    `no training plan fits ${devices} devices of ${options.memoryBytesPerDevice} bytes; ` +
      "give the job more nodes or memory, or smaller micro-batches",
  );
}
