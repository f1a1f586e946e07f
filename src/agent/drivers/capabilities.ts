import { deploy } from "../../planner/cost/deployment.js";
import { reshardedTypes, splitProblem } from "../../planner/cost/divisibility.js";
import { hostShare, sleepHostBytes } from "../../planner/cost/memory.js";
import type { SamplingParams } from "../../protocol/generation.js";
import { type Layout, layouts } from "../../protocol/unit.js";
import { messageOf } from "../../support/errors.js";
import type { DriverConfig, EngineAdapter } from "./adapters/adapter.js";
import { platformOf, reshardKvBytes } from "./memory.js";
import type { DriverContext } from "./server/server.js";

/** The layouts that the engine can run this model in, why it cannot run the others, and what else it lacks. */
export function supportedLayouts(
  adapter: EngineAdapter,
  config: DriverConfig,
): { offered: Layout[]; limitations: string[] } {
  const obstacles = layouts.flatMap((layout) => layoutObstacle(adapter, config, layout) ?? []);
  return {
    offered: layouts.filter((layout) => !adapter.layoutObstacle(layout, config)),
    limitations: [...obstacles, ...adapter.caveats(config)],
  };
}

export function layoutObstacle(adapter: EngineAdapter, config: DriverConfig, layout: Layout): string | undefined {
  const obstacle = adapter.layoutObstacle(layout, config);
  return obstacle && `${adapter.title} cannot serve ${layout}: ${obstacle}`;
}

/** Why this node cannot switch by `sleep`. */
export function sleepObstacle(
  adapter: EngineAdapter,
  config: DriverConfig,
  nodes: number,
  hostBytes: number,
): string | undefined {
  if (!adapter.canSleep(config)) return `${adapter.title} cannot sleep on this kind of device`;
  const { shape } = config.model;
  const needed = shape ? sleepHostBytes(platformOf(config, shape), nodes) : roughHostBytes(config, nodes);
  if (needed <= hostBytes) return undefined;
  const gigabytes = (bytes: number): string => `${Number((bytes / 1e9).toPrecision(3))} GB`;
  return `switching by sleep needs ${gigabytes(needed)} of host memory, and the pod has ${gigabytes(hostBytes)}`;
}

/**
 * For a model whose shape is not known: all weights for `tp`, and 1/N of them for `ep`, where a dense model has a whole
 * copy on each device.
 */
function roughHostBytes({ model, devices }: DriverConfig, nodes: number): number {
  return (model.weightBytes * (1 + (model.experts > 0 ? 1 / nodes : devices))) / hostShare;
}

/** Why a request cannot be served as it asks. */
export function samplingObstacle(
  sampling: SamplingParams,
  adapter: EngineAdapter,
  config: DriverConfig,
): string | undefined {
  if (sampling.logprobsMode === "raw" || isUnprocessed(sampling)) return adapter.samplingObstacle(sampling, config);
  return `${adapter.title} fixes its logprobs at start-up, to those before temperature; leave logprobs_mode at "raw"`;
}

function isUnprocessed(sampling: SamplingParams): boolean {
  const { temperature, topP, repetitionPenalty, topK, minP, minTokens, presencePenalty, frequencyPenalty } = sampling;
  return (
    [temperature, topP, repetitionPenalty].every((factor) => factor === 1) &&
    [topK, minP, minTokens, presencePenalty, frequencyPenalty, sampling.logitBias.length].every((term) => term === 0)
  );
}

/** The plugin is hooked in through these flags, each of which takes one value. */
const pluginFlags = /^--(load.format|kv.transfer.config|worker.extension.cls)($|[=.])/;

/** Why this node cannot switch by `reshard`, as far as is known before vLLM starts. The plugin checks the rest. */
export function reshardObstacle(adapter: EngineAdapter, config: DriverConfig, nodes: number): string | undefined {
  const { model, settings, devices } = config;
  if (settings.platform === "other") return "the plugin runs only on NVIDIA GPUs, AMD GPUs and CPUs";
  if (!reshardedTypes.includes(model.type ?? "")) {
    return `the plugin knows the model types ${reshardedTypes.join(", ")}, and this one is ${model.type ?? "not named"}`;
  }
  if (model.experts < nodes * devices) return `${model.experts} experts are too few for ${nodes * devices} devices`;
  const taken = [settings.args, ...Object.values(settings.layoutArgs)].flat().find((arg) => pluginFlags.test(arg));
  if (taken) return `the plugin needs ${taken.split(/[=.]/)[0]} for itself`;
  try {
    reshardKvBytes(config, nodes);
  } catch (error) {
    return messageOf(error);
  }
  const tp = model.shape && deploy({ ...platformOf(config, model.shape), switchStrategy: "reshard" }, "tp", nodes);
  return layoutObstacle(adapter, config, "tp") ?? layoutObstacle(adapter, config, "ep") ?? (tp && splitProblem(tp));
}

/** How a node starts its servers, which decides the strategies that it can switch by. */
export interface StartMode {
  sleeps: boolean;
  /** `ep` and `tp` start as a pair that shares its experts. */
  reshards: boolean;
  /** The reasons why the service's own strategy is not available, as sentences for a condition. */
  obstacles: string[];
}

/** `reshard` falls back on `sleep`. `reshardFailure` is why a pair has just failed to start, if one has. */
export function startModeOf(
  { adapter, config, hostBytes }: DriverContext,
  nodes: number,
  reshardFailure?: string,
): StartMode {
  const { strategy = "sleep" } = config.settings;
  const obstacles: string[] = [];
  if (strategy === "reshard") {
    const obstacle = reshardFailure ?? reshardObstacle(adapter, config, nodes);
    if (!obstacle) return { sleeps: false, reshards: true, obstacles };
    obstacles.push(`${adapter.title} cannot switch by reshard: ${obstacle}`);
  } else if (strategy !== "sleep") {
    return { sleeps: false, reshards: false, obstacles };
  }
  const obstacle = sleepObstacle(adapter, config, nodes, hostBytes);
  return { sleeps: !obstacle, reshards: false, obstacles: obstacles.concat(obstacle ?? []) };
}
