import type { Strategy } from "../../protocol/unit.js";
import { hasDriver, type ModelDeployment } from "./deployment.js";
import { expertBytes, sleeps, weightBytes } from "./memory.js";

/** ParaSMoE measured 0.7 s where the links' peak gives 0.59 s. */
const transferEfficiency = 0.84;

/** Two rounds of commands and reports, and the wait for a step boundary. */
const coordinationMs = 30;

/**
 * From the vLLM blog of 2025-10-26, per A100: 59 GB of weights sleep in 5.9 s and wake in 5.5 s. A cold start takes
 * 97 s with those, and 47 s with 15 GB.
 */
const hostBytesPerSecond = 10e9;
const coldStart = { fixedMs: 30_000, bytesPerSecond: 0.88e9 };

/** How the unit switches. SGLang cannot sleep on AMD's GPUs, and with no strategy given it restarts there. */
export function strategyOf(deployment: ModelDeployment): Strategy {
  const { engine, switchStrategy = "sleep" } = deployment;
  if (engine === "builtin") return "inPlace";
  return switchStrategy === "sleep" && hasDriver(engine) && !sleeps(deployment) ? "restart" : switchStrategy;
}

/** Whether a switch moves weights and KV between ranks. After the others, every request is prefilled again. */
export function reshards(deployment: ModelDeployment): boolean {
  return ["inPlace", "reshard"].includes(strategyOf(deployment));
}

/** The time before a switch's pause, in which new nodes start while the old layout still serves. */
export function preparationMs(from: ModelDeployment, to: ModelDeployment): number {
  if (strategyOf(from) === "surge") return startMs(to);
  return to.nodes > from.nodes ? podStartMs(to) : 0;
}

/** The pause of a switch, with `kvBytes` of live cache on each device. A new prefill is not part of it. */
export function switchMs(from: ModelDeployment, to: ModelDeployment, kvBytes = 0): number {
  const strategy = strategyOf(from);
  if (strategy === "sleep") return (1000 * (weightBytes(from) + weightBytes(to))) / hostBytesPerSecond;
  if (strategy === "restart") return startMs(to);
  if (strategy === "surge") return coordinationMs;
  const { accelerator, devicesPerNode } = to;
  const needed = expertBytes(to);
  // A node keeps what it already holds: all experts outside `ep`, and 1/N of them in it.
  const kept = from.epSize > 1 ? 1 / from.nodes : 1;
  const remote = to.nodes > from.nodes ? weightBytes(to) : needed * (1 - kept);
  const sameLayout = from.layout === to.layout && to.epSize === 1;
  // Under `reshard` each layout's server keeps its own dense weights.
  const rearranged = strategy === "reshard" ? needed : weightBytes(to);
  const local = sameLayout ? 0 : rearranged * (1 - 1 / devicesPerNode);
  const kvSpeed = to.nodes === from.nodes ? accelerator.linkBytesPerSecond : accelerator.networkBytesPerSecond;
  const weights = Math.max(remote / accelerator.networkBytesPerSecond, local / accelerator.linkBytesPerSecond);
  return coordinationMs + (1000 * (weights + kvBytes / kvSpeed)) / transferEfficiency;
}

/** The time from asking for a node until it can take weights. */
export function podStartMs({ accelerator }: Pick<ModelDeployment, "accelerator">): number {
  return accelerator.family === "cpu" ? 1000 : coldStart.fixedMs;
}

/** The time from asking for a unit until its first step. */
export function startMs(deployment: ModelDeployment): number {
  return podStartMs(deployment) + (1000 * weightBytes(deployment)) / coldStart.bytesPerSecond;
}
