import type { Layout } from "../protocol/unit.js";
import { range } from "../support/collections.js";
import { findAccelerator, typicalCpu } from "./accelerators.js";
import { deploy, hasDriver, type ModelDeployment, type ServingPlatform } from "./cost/deployment.js";
import type { EngineName } from "./cost/efficiency.js";
import { longestSequence } from "./cost/memory.js";
import { steadyStateLatency, type TierGoal } from "./cost/serving.js";
import { contextLengthIn, flagValue } from "./engine-args.js";
import { serviceFitProblem } from "./estimate.js";
import { type Predictor, predictorFor } from "./predictor.js";
import type { ModelShape } from "./shape/shape.js";

/** What the planner needs to know of an MoEService and its GPUPool. */
export interface ServiceOutline extends Pick<ServingPlatform, "switchStrategy" | "engineArgs" | "layoutArgs"> {
  shape: ModelShape;
  /** The name of the pool's accelerator. */
  accelerator: string;
  devicesPerNode: number;
  memoryBytesPerDevice?: number | undefined;
  linkBytesPerSecond?: number | undefined;
  networkBytesPerSecond?: number | undefined;
  engine: EngineName;
  nodesPerUnit: number;
  layout: Layout | "auto";
  tiers: TierGoal[];
}

export interface Assessment {
  /** Why the service cannot run, and what would work. */
  refusal?: string;
  warnings: string[];
  /** Of the layouts that the service may use, those that hold the model. */
  layouts: Layout[];
  /** Node counts below `nodesPerUnit` that hold the model. */
  smallerSizes: number[];
  /** Absent where the catalogue does not know the devices' speed. */
  predictor?: Predictor;
}

/** A goal that this load misses is missed by every load. */
const lightestLoad = { concurrency: 1, inputTokens: 16, outputTokens: 16 };
const largestUnit = 64;

/** Flags that make an engine hold fewer bytes of weights than the checkpoint has. */
const shrinksWeights = /^(-q$|--quantization|--cpu.offload|--offload)/;

/** Whether a service fits its pool, and whether its goals are within reach. */
export function assessService(service: ServiceOutline): Assessment {
  const assessment = assessAsGiven(service);
  const { refusal } = assessment;
  const { engine, switchStrategy } = service;
  if (!refusal || !hasDriver(engine)) return assessment;
  // An agent that cannot reshard takes another strategy.
  if (switchStrategy === "reshard") {
    const other = assessService({ ...service, switchStrategy: undefined });
    return other.refusal ? other : warned(other, `it cannot switch by reshard, since ${refusal}`);
  }
  const awake = assessAsGiven({ ...service, switchStrategy: "restart" });
  if (awake.refusal) return awake;
  const remedy = "switchStrategy: surge or restart leaves no room for a sleeping layout, and would hold it";
  // With no strategy given, an agent whose host is too small for sleep gives the engine its full share.
  return switchStrategy ? { ...assessment, refusal: `${refusal}; ${remedy}` } : warned(awake, `${refusal}; ${remedy}`);
}

function warned(assessment: Assessment, warning: string): Assessment {
  return { ...assessment, warnings: [warning, ...assessment.warnings] };
}

function assessAsGiven(service: ServiceOutline): Assessment {
  const { nodesPerUnit, memoryBytesPerDevice } = service;
  const wanted: Layout[] = service.layout === "auto" ? ["ep", "tp"] : [service.layout];
  const known = /^cpu$/i.test(service.accelerator) ? typicalCpu : findAccelerator(service.accelerator);
  if (!known) {
    const warning = `accelerator ${service.accelerator} is not in the catalogue, so fit and goals are not checked`;
    return { warnings: [warning], layouts: wanted, smallerSizes: [] };
  }
  const accelerator = {
    ...known,
    memoryBytes: memoryBytesPerDevice ?? known.memoryBytes,
    linkBytesPerSecond: service.linkBytesPerSecond ?? known.linkBytesPerSecond,
    networkBytesPerSecond: service.networkBytesPerSecond ?? known.networkBytesPerSecond,
  };
  const { shape, devicesPerNode, engine, switchStrategy, engineArgs, layoutArgs } = service;
  const platform: ServingPlatform = {
    shape,
    devicesPerNode,
    engine,
    accelerator,
    switchStrategy,
    engineArgs,
    layoutArgs,
  };
  const problem = (layout: Layout, nodes: number): string | undefined =>
    serviceFitProblem(deploy(platform, layout, nodes), lightestLoad.inputTokens + lightestLoad.outputTokens);
  const holds = (nodes: number): boolean => wanted.some((layout) => !problem(layout, nodes));

  const layouts = wanted.filter((layout) => !problem(layout, nodesPerUnit));
  const problems = [...new Set(wanted.flatMap((layout) => problem(layout, nodesPerUnit) ?? []))];
  const args = wanted.flatMap((layout) => deploy(platform, layout, nodesPerUnit).args);
  if (problems.length > 0 && args.some((arg) => shrinksWeights.test(arg))) {
    return { warnings: problems.map((text) => `as stored, ${text}`), layouts: wanted, smallerSizes: [] };
  }
  if (layouts.length === 0) {
    const enough = range(largestUnit + 1).find((nodes) => nodes > nodesPerUnit && holds(nodes));
    const remedy = enough ? `nodesPerUnit: ${enough} would hold it` : "it needs other devices or another layout";
    return {
      refusal: `the model does not fit: ${problems.join("; ")}; ${remedy}`,
      warnings: [],
      layouts,
      smallerSizes: [],
    };
  }
  const smallerSizes = range(nodesPerUnit).filter((nodes) => nodes > 0 && holds(nodes));
  if (accelerator.family === "cpu") return { warnings: problems, layouts, smallerSizes };
  const deployments = layouts.map((layout) => deploy(platform, layout, nodesPerUnit));
  const missed = service.tiers.flatMap((tier) => missedGoals(tier, deployments));
  const tooLong = args.some((arg) => shrinksWeights.test(arg)) ? [] : deployments.flatMap(contextWarnings);
  return { warnings: [...problems, ...tooLong, ...missed], layouts, smallerSizes, predictor: predictorFor(platform) };
}

/** vLLM does not start unless its KV cache holds one sequence of its full context length. */
function contextWarnings(deployment: ModelDeployment): string[] {
  const { engine, args, shape, layout } = deployment;
  const isGiven = flagValue(args, "max-model-len") !== undefined;
  const length = isGiven ? contextLengthIn(args, engine) : shape.maxContextTokens;
  if (engine !== "vllm" || length === undefined || !Number.isFinite(length)) return [];
  const longest = longestSequence(deployment);
  if (length <= longest) return [];
  return [
    `in ${layout} the KV cache holds about ${longest} tokens of one sequence, and vLLM needs room for its context of ${length} to start; lower --max-model-len in engineArgs`,
  ];
}

function missedGoals(tier: TierGoal, deployments: ModelDeployment[]): string[] {
  const latencies = deployments.map((deployment) => steadyStateLatency(deployment, lightestLoad));
  const check = (field: string, goalMs: number | undefined, of: "ttftMs" | "tpotMs"): string[] => {
    const bestMs = Math.min(...latencies.map((latency) => latency[of]));
    if (goalMs === undefined || bestMs <= goalMs) return [];
    return [
      `tier ${tier.name} asks for a ${field} of ${goalMs} ms, and a lone request takes about ${bestMs.toFixed(1)} ms`,
    ];
  };
  return [
    ...check("timeToFirstToken", tier.timeToFirstTokenMs, "ttftMs"),
    ...check("timePerToken", tier.timePerTokenMs, "tpotMs"),
  ];
}
