import { hostShare, sleepHostBytes } from "../planner/cost/host-memory.js";
import type { Sampling } from "../protocol/generation.js";
import { type Layout, layouts } from "../protocol/unit.js";
import type { Dialect, Site } from "./dialects/dialect.js";
import { platformOf } from "./memory.js";

/** The layouts that the engine can run this model in, why it cannot run the others, and what else it lacks. */
export function layoutsOf(dialect: Dialect, site: Site): { offered: Layout[]; limitations: string[] } {
  const obstacles = layouts.flatMap((layout) => layoutObstacle(dialect, site, layout) ?? []);
  return {
    offered: layouts.filter((layout) => !dialect.obstacle(layout, site)),
    limitations: [...obstacles, ...dialect.caveats(site)],
  };
}

export function layoutObstacle(dialect: Dialect, site: Site, layout: Layout): string | undefined {
  const obstacle = dialect.obstacle(layout, site);
  return obstacle && `${dialect.title} cannot serve ${layout}: ${obstacle}`;
}

/** Why this node cannot switch by `sleep`. */
export function sleepObstacle(dialect: Dialect, site: Site, nodes: number, hostBytes: number): string | undefined {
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
function roughHostBytes({ model, devices }: Site, nodes: number): number {
  return (model.weightBytes * (1 + (model.experts > 0 ? 1 / nodes : devices))) / hostShare;
}

/** Why a request cannot be served as it asks. */
export function objectionTo(sampling: Sampling, dialect: Dialect, site: Site): string | undefined {
  if (sampling.logprobsMode === "raw" || isUnprocessed(sampling)) return dialect.objection(sampling, site);
  return `${dialect.title} fixes its logprobs at start-up, to those before temperature; leave logprobs_mode at "raw"`;
}

function isUnprocessed(sampling: Sampling): boolean {
  const { temperature, topP, repetitionPenalty, topK, minP, minTokens, presencePenalty, frequencyPenalty } = sampling;
  return (
    [temperature, topP, repetitionPenalty].every((factor) => factor === 1) &&
    [topK, minP, minTokens, presencePenalty, frequencyPenalty, sampling.logitBias.length].every((term) => term === 0)
  );
}
