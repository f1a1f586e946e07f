import { quantityValue } from "../api/values.js";
import { InputError } from "../support/errors.js";
import { acceleratorNamed } from "./catalogue.js";
import {
  type Deployment,
  deploy,
  isDriven,
  type PlannedLayout,
  type Platform,
  plannedLayouts,
} from "./cost/deployment.js";
import type { EngineName } from "./cost/efficiency.js";
import { sleepHostBytes } from "./cost/host-memory.js";
import { sleeps } from "./cost/memory.js";
import type { Load } from "./cost/serving.js";
import { type Estimate, estimate } from "./estimate.js";
import { type PlanRequest, sizesUpTo } from "./plan.js";
import { readShape, shapeOf } from "./shape/read.js";
import type { TierGoal } from "./types.js";

/** A platform in a user's terms, which the commands and the library share. */
export interface PlatformQuestion extends Pick<Platform, "precision" | "switchStrategy"> {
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

export interface EstimateQuestion extends PlatformQuestion, Load, Pick<Platform, "slicing" | "attentionBy"> {
  layout: PlannedLayout;
  nodes: number;
}

export interface PlanQuestion extends PlatformQuestion, Omit<Load, "concurrency"> {
  nodes?: number;
  maxDevices?: number;
  layouts?: PlannedLayout[];
  tiers?: TierGoal[];
}

/** On a CPU, `devices` ranks share this machine's memory. */
export async function platformFor(question: PlatformQuestion, devices: number): Promise<Platform> {
  const { model, precision, kvBytes, switchStrategy, memoryPerDevice, networkBandwidth } = question;
  const engine = engineOf(question);
  const shape = typeof model === "string" ? await readShape(model) : shapeOf(model, "the model's config");
  const listed = /^cpu$/i.test(question.accelerator)
    ? (await import("./cpu.js")).measureCpu(devices)
    : acceleratorNamed(question.accelerator);
  const accelerator = {
    ...listed,
    memoryBytes: memoryPerDevice === undefined ? listed.memoryBytes : quantityValue(memoryPerDevice),
    networkBytesPerSecond: networkBandwidth ?? listed.networkBytesPerSecond,
  };
  const { devicesPerNode = accelerator.devicesPerNode } = question;
  return { shape, accelerator, devicesPerNode, engine, switchStrategy, precision, kvBytes };
}

function engineOf({ switchStrategy, engine = switchStrategy ? "vllm" : "builtin" }: PlatformQuestion): EngineName {
  if (switchStrategy === "reshard" && engine !== "vllm") {
    throw new InputError(`only vllm can switch by reshard, and the engine is ${engine}`);
  }
  if (switchStrategy && !isDriven(engine)) {
    throw new InputError(`only vllm and sglang can switch by ${switchStrategy}, and the engine is ${engine}`);
  }
  return engine;
}

export async function estimateFor(
  question: EstimateQuestion,
): Promise<{ deployment: Deployment; result: Estimate; notes: string[] }> {
  const { nodes, slicing, attentionBy } = question;
  const platform = await platformFor(question, nodes * (question.devicesPerNode ?? 2));
  const deployment = deploy({ ...platform, slicing, attentionBy }, question.layout, nodes);
  const { notes, maxContextTokens } = platform.shape;
  const tooLong = question.inputTokens + question.outputTokens > maxContextTokens;
  const host = sleeps(deployment) && { sleepHostBytes: Math.round(sleepHostBytes(deployment, nodes)) };
  return {
    deployment,
    result: { ...estimate(deployment, question), ...host },
    notes: tooLong ? [...notes, `a request is longer than the config's ${maxContextTokens} positions`] : notes,
  };
}

export async function planRequestFor(question: PlanQuestion): Promise<PlanRequest> {
  const { nodes, inputTokens, outputTokens, layouts = plannedLayouts, tiers = [{ name: "default" }] } = question;
  const maxDevices = question.maxDevices ?? (/^cpu$/i.test(question.accelerator) ? 4 : 128);
  const devices = nodes ? nodes * (question.devicesPerNode ?? 2) : maxDevices;
  const { devicesPerNode, ...platform } = await platformFor(question, devices);
  const sizes = nodes ? [{ nodes, devicesPerNode }] : sizesUpTo(maxDevices, devicesPerNode);
  return { platform, sizes, layouts, tiers, inputTokens, outputTokens };
}
