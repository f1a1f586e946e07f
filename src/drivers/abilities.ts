import type { Sampling } from "../protocol/generation.js";
import { type Layout, layouts } from "../protocol/unit.js";
import type { Dialect, Site } from "./dialects/dialect.js";

/** Of host memory, what the engines' processes and the page cache leave for sleeping weights. */
const hostShare = 0.85;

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

/**
 * Why this node cannot switch by `sleep`. In mid-swap its host holds all weights for `tp`, and 1/N of them for `ep`.
 * A dense model's `ep` has a whole copy on each device.
 */
export function sleepObstacle(dialect: Dialect, site: Site, nodes: number, hostBytes: number): string | undefined {
  if (!dialect.canSleep(site)) return `${dialect.title} cannot sleep on this kind of device`;
  const copiesInEp = site.model.experts > 0 ? 1 / nodes : site.devices;
  const needed = (site.model.weightBytes * (1 + copiesInEp)) / hostShare;
  if (needed <= hostBytes) return undefined;
  const gigabytes = (bytes: number): string => `${Number((bytes / 1e9).toPrecision(3))} GB`;
  return `switching by sleep needs ${gigabytes(needed)} of host memory, and the pod has ${gigabytes(hostBytes)}`;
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
