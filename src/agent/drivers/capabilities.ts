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
  dialect: EngineAdapter,
  site: DriverConfig,
): { offered: Layout[]; limitations: string[] } {
  const obstacles = layouts.flatMap((layout) => layoutObstacle(dialect, site, layout) ?? []);
  return {
    offered: layouts.filter((layout) => !dialect.layoutObstacle(layout, site)),
    limitations: [...obstacles, ...dialect.caveats(site)],
  };
}

export function layoutObstacle(dialect: EngineAdapter, site: DriverConfig, layout: Layout): string | undefined {
  const obstacle = dialect.layoutObstacle(layout, site);
  return obstacle && `${dialect.title} cannot serve ${layout}: ${obstacle}`;
}

/** Why this node cannot switch by `sleep`. */
export function sleepObstacle(
  dialect: EngineAdapter,
  site: DriverConfig,
  nodes: number,
  hostBytes: number,
): string | undefined {
  if (!dialect.canSleep(site)) return `${dialect.title} cannot sleep on this kind of device`;
  const { shape } = site.model;
  const needed = shape ? sleepHostBytes(platformOf(site, shape), nodes) : roughHostBytes(site, nodes);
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
  dialect: EngineAdapter,
  site: DriverConfig,
): string | undefined {
  if (sampling.logprobsMode === "raw" || isUnprocessed(sampling)) return dialect.samplingObstacle(sampling, site);
  return `${dialect.title} fixes its logprobs at start-up, to those before temperature; leave logprobs_mode at "raw"`;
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
export function reshardObstacle(dialect: EngineAdapter, site: DriverConfig, nodes: number): string | undefined {
  const { model, settings, devices } = site;
  if (settings.platform === "other") return "the plugin runs only on NVIDIA GPUs, AMD GPUs and CPUs";
  if (!reshardedTypes.includes(model.type ?? "")) {
    return `the plugin knows the model types ${reshardedTypes.join(", ")}, and this one is ${model.type ?? "not named"}`;
  }
  if (model.experts < nodes * devices) return `${model.experts} experts are too few for ${nodes * devices} devices`;
  const taken = [settings.args, ...Object.values(settings.layoutArgs)].flat().find((arg) => pluginFlags.test(arg));
  if (taken) return `the plugin needs ${taken.split(/[=.]/)[0]} for itself`;
  try {
    reshardKvBytes(site, nodes);
  } catch (error) {
    return messageOf(error);
  }
  const tp = model.shape && deploy({ ...platformOf(site, model.shape), switchStrategy: "reshard" }, "tp", nodes);
  return layoutObstacle(dialect, site, "tp") ?? layoutObstacle(dialect, site, "ep") ?? (tp && splitProblem(tp));
}

/** How a node starts its servers, which decides the strategies that it can switch by. */
export interface StartMode {
  sleeps: boolean;
  /** `ep` and `tp` start as a pair that shares its experts. */
  reshards: boolean;
  /** Why this is less than the service's strategy asks for, in sentences for a condition. */
  obstacles: string[];
}

/** `reshard` falls back on `sleep`. `reshardFailure` is why a pair has just failed to start, if one has. */
export function startModeOf(
  { adapter: dialect, config: site, hostBytes }: DriverContext,
  nodes: number,
  reshardFailure?: string,
): StartMode {
  const { strategy = "sleep" } = site.settings;
  const obstacles: string[] = [];
  if (strategy === "reshard") {
    const obstacle = reshardFailure ?? reshardObstacle(dialect, site, nodes);
    if (!obstacle) return { sleeps: false, reshards: true, obstacles };
    obstacles.push(`${dialect.title} cannot switch by reshard: ${obstacle}`);
  } else if (strategy !== "sleep") {
    return { sleeps: false, reshards: false, obstacles };
  }
  const obstacle = sleepObstacle(dialect, site, nodes, hostBytes);
  return { sleeps: !obstacle, reshards: false, obstacles: obstacles.concat(obstacle ?? []) };
}
