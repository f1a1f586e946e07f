import Table from "cli-table3";
import { readConfigJson } from "../../model/loader/config-json.js";
import { parseModelConfig } from "../../model/parse-config.js";
import { acceleratorNamed, typicalCpu } from "../../planner/accelerators.js";
import type { Partition, TrainingPlan } from "../../rl/train/plan.js";
import type { PiperPipeline } from "../../rl/train/planning/piper/problem.js";
import { parsePiperProfile } from "../../rl/train/planning/piper/profile.js";
import { planPipeline } from "../../rl/train/planning/piper/search.js";
import { clusterSpecOf, searchTrainingPlan } from "../../rl/train/planning/plan-training.js";
import { describePartition } from "../../rl/train/planning/primepar/partitions.js";
import { at, isRecord, sumOf } from "../../support/collections.js";
import { InputError } from "../../support/errors.js";
import { formatBytes } from "../../support/format.js";

export interface PlanTrainingFlags {
  profile: string;
  devices?: number;
  memory?: number;
  microbatches?: number;
  bandwidth?: number;
  accelerator?: string;
  devicesPerNode?: number;
  sequenceTokens?: number;
  microbatchTokens?: number;
  output: string;
}

interface Outcome {
  pipeline?: PiperPipeline | undefined;
  /** What the user calls the layer with this index. */
  idOf(index: number): number | string;
  plan?: TrainingPlan;
}

/** Runs `moeshift plan-training`, from a Piper profile or from a model's config.json. */
export async function runPlanTraining(options: PlanTrainingFlags): Promise<void> {
  const { json, path } = await readConfigJson(options.profile);
  const isConfig = isRecord(json) && "model_type" in json;
  const report = reportOf(isConfig ? planConfig(json, path, options) : planProfile(json, path, options));
  console.log(options.output === "json" ? JSON.stringify(report, null, 2) : tableOf(report));
}

function planProfile(json: unknown, path: string, options: PlanTrainingFlags): Outcome {
  const { layers, ids, limits } = parsePiperProfile(json, path);
  if (options.accelerator || options.devicesPerNode || options.sequenceTokens || options.microbatchTokens) {
    throw new InputError(
      `${path} is a profile, which has its own times; the accelerator and token flags need a config.json`,
    );
  }
  const needed = (value: number | undefined, flag: string, field: string): number => {
    if (value === undefined) throw new InputError(`${path} has no ${field}; give ${flag}`);
    return value;
  };
  const pipeline = planPipeline(layers, {
    devices: needed(options.devices ?? limits.devices, "--devices", "maxDevices"),
    memoryBytes: needed(options.memory ?? limits.memoryBytes, "--memory", "maxMemoryPerDevice"),
    microBatches: needed(options.microbatches ?? limits.microBatches, "--microbatches", "mbsInBatch"),
    bytesPerSecond: needed(options.bandwidth ?? limits.bytesPerSecond, "--bandwidth", "bandwidth"),
  });
  return { pipeline, idOf: (index) => at(ids, index) };
}

function planConfig(json: unknown, path: string, options: PlanTrainingFlags): Outcome {
  const config = parseModelConfig(json, path);
  if (config.latent || config.moe?.shared) {
    throw new InputError(
      `${path}: training plans do not cover ${config.latent ? "latent attention" : "shared experts"}`,
    );
  }
  const { devices, accelerator: name = "cpu", microbatches: microBatches = 32, sequenceTokens = 2048 } = options;
  if (!devices) throw new InputError("a config.json does not say how many devices there are; give --devices");
  const accelerator = /^cpu$/i.test(name) ? typicalCpu : acceleratorNamed(name);
  const machine = clusterSpecOf(accelerator, options.devicesPerNode ?? accelerator.devicesPerNode);
  if (options.bandwidth) machine.networkBytesPerSecond = options.bandwidth;
  const workload = {
    sequenceTokens,
    microBatchTokens: options.microbatchTokens ?? sequenceTokens,
    shardOptimizer: true,
  };
  const memoryBytesPerDevice = Math.min(options.memory ?? accelerator.memoryBytes, Number.MAX_SAFE_INTEGER);
  const found = searchTrainingPlan(config, { ...workload, devices, microBatches, memoryBytesPerDevice }, machine);
  return { ...found, idOf: (index) => (index === 0 ? "embedding" : index > config.layers ? "head" : index - 1) };
}

interface Report {
  feasible: boolean;
  timePerSample: number | null;
  devicesUsed: number;
  stages: {
    nodes: (number | string)[];
    d: number;
    t: number;
    recomputedNodes: (number | string)[];
    /** The chosen TMPC of each node. */
    options: string[];
    timePerSample: number;
    memoryBytes: number;
    /** For a config.json: how each decoder layer's operators are cut. */
    partitions?: Record<string, string>[] | undefined;
  }[];
}

function reportOf({ pipeline, idOf, plan }: Outcome): Report {
  const stages = (pipeline?.stages ?? []).map(({ layers, dataDegree, tensorDegree, seconds, memoryBytes }, stage) => ({
    nodes: layers.map(({ index }) => idOf(index)),
    d: dataDegree,
    t: tensorDegree,
    recomputedNodes: layers.filter(({ option }) => /recomp/i.test(option.name)).map(({ index }) => idOf(index)),
    options: layers.map(({ option }) => option.name),
    timePerSample: seconds,
    memoryBytes,
    partitions: plan?.stages[stage]?.layers.map(({ partitions = {} }) =>
      Object.fromEntries(
        Object.entries<Partition>({ ...partitions }).map(([name, cut]) => [name, describePartition(cut)]),
      ),
    ),
  }));
  const devicesUsed = sumOf(stages, ({ d, t }) => d * t);
  return { feasible: pipeline !== undefined, timePerSample: pipeline?.seconds ?? null, devicesUsed, stages };
}

function tableOf({ timePerSample, devicesUsed, stages }: Report): string {
  if (timePerSample === null) return "No plan fits. Allow more devices or more memory.";
  const head = ["Stage", "Layers", "Recomputed", "Data", "Tensor", "Seconds", "Memory"];
  const table = new Table({ head, style: { head: [], border: [], compact: true } });
  for (const [index, { nodes, recomputedNodes, d, t, ...stage }] of stages.entries()) {
    table.push([
      index,
      nodes.length,
      recomputedNodes.length,
      d,
      t,
      stage.timePerSample.toPrecision(4),
      formatBytes(stage.memoryBytes),
    ]);
  }
  return `${timePerSample.toPrecision(4)} s per micro-batch on ${devicesUsed} devices (modelled)\n${table.toString()}`;
}
