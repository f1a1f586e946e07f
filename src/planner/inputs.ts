import { quantityValue } from "../api/fields.js";
import { InputError } from "../support/errors.js";
import { acceleratorNamed } from "./accelerators.js";
import {
  deploy,
  hasDriver,
  type ModelDeployment,
  type PlannedLayout,
  plannedLayouts,
  type ServingPlatform,
} from "./cost/deployment.js";
import type { EngineName } from "./cost/efficiency.js";
import { sleepHostBytes, sleeps } from "./cost/memory.js";
import type { ClientLoad, TierGoal } from "./cost/serving.js";
import { type DeploymentEstimate, estimateDeployment } from "./estimate.js";
import { type PlanRequest, sizesUpTo } from "./plan.js";
import { readShape, shapeOf } from "./shape/read.js";

/** A platform in a user's terms, which the commands and the library share. */
export interface PlatformInput extends Pick<ServingPlatform, "precision" | "switchStrategy"> {
  /** The default is `builtin`, or `vllm` when a strategy is given. */
  engine?: EngineName | undefined;
  /** The path of a config.json or of its folder, or its content. */
  model: string | object;
  accelerator: string;
  devicesPerNode?: number;
  kvBytes?: number;
  memoryPerDevice?: string;
  networkBandwidth?: number;
}

export interface EstimateInput extends PlatformInput, ClientLoad, Pick<ServingPlatform, "slicing" | "attentionBy"> {
  layout: PlannedLayout;
  nodes: number;
}

export interface PlanInput extends PlatformInput, Omit<ClientLoad, "concurrency"> {
  nodes?: number;
  maxDevices?: number;
  layouts?: PlannedLayout[];
  tiers?: TierGoal[];
}

/** On a CPU, `devices` ranks share this machine's memory. */
export async function platformFor(input: PlatformInput, devices: number): Promise<ServingPlatform> {
  const { model, precision, kvBytes, switchStrategy, memoryPerDevice, networkBandwidth } = input;
  const engine = engineOf(input);
  const shape = typeof model === "string" ? await readShape(model) : shapeOf(model, "the model's config");
  const listed = /^cpu$/i.test(input.accelerator)
    ? (await import("./measure-cpu.js")).measureCpu(devices)
    : acceleratorNamed(input.accelerator);
  const accelerator = {
    ...listed,
    memoryBytes: memoryPerDevice === undefined ? listed.memoryBytes : quantityValue(memoryPerDevice),
    networkBytesPerSecond: networkBandwidth ?? listed.networkBytesPerSecond,
  };
  const { devicesPerNode = accelerator.devicesPerNode } = input;
  return { shape, accelerator, devicesPerNode, engine, switchStrategy, precision, kvBytes };
}

function engineOf({ switchStrategy, engine = switchStrategy ? "vllm" : "builtin" }: PlatformInput): EngineName {
  if (switchStrategy === "reshard" && engine !== "vllm") {
    throw new InputError(`only vllm can switch by reshard, and the engine is ${engine}`);
  }
  if (switchStrategy && !hasDriver(engine)) {
    throw new InputError(`only vllm and sglang can switch by ${switchStrategy}, and the engine is ${engine}`);
  }
  return engine;
}

export async function estimateFor(
  input: EstimateInput,
): Promise<{ deployment: ModelDeployment; result: DeploymentEstimate; notes: string[] }> {
  const { nodes, slicing, attentionBy } = input;
  const platform = await platformFor(input, nodes * (input.devicesPerNode ?? 2));
  const deployment = deploy({ ...platform, slicing, attentionBy }, input.layout, nodes);
  const { notes, maxContextTokens } = platform.shape;
  const tooLong = input.inputTokens + input.outputTokens > maxContextTokens;
  const host = sleeps(deployment) && { sleepHostBytes: Math.round(sleepHostBytes(deployment, nodes)) };
  return {
    deployment,
    result: { ...estimateDeployment(deployment, input), ...host },
    notes: tooLong ? [...notes, `a request is longer than the config's ${maxContextTokens} positions`] : notes,
  };
}

export async function planRequestFor(input: PlanInput): Promise<PlanRequest> {
  const { nodes, inputTokens, outputTokens, layouts = plannedLayouts, tiers = [{ name: "default" }] } = input;
  const maxDevices = input.maxDevices ?? (/^cpu$/i.test(input.accelerator) ? 4 : 128);
  const devices = nodes ? nodes * (input.devicesPerNode ?? 2) : maxDevices;
  const { devicesPerNode, ...platform } = await platformFor(input, devices);
  const sizes = nodes ? [{ nodes, devicesPerNode }] : sizesUpTo(maxDevices, devicesPerNode);
  return { platform, sizes, layouts, tiers, inputTokens, outputTokens };
}
