import type { Layout } from "../../protocol/unit.js";
import { roundedDuration } from "../../support/format.js";
import { kvTokensNeeded, type LiveUnit, openSequences, type PolicyContext } from "../context.js";

/** Capacity is given back only if the rest would stay under this fraction of its KV cache, goals and batch limit. */
const safeUtilisation = 0.7;

/** The share of time in prefill beyond which a unit falls behind. */
const saturatedByPrompts = 0.8;

/** What a unit would become with less capacity: its layout, its nodes, and the factor by which its load would grow. */
export interface SmallerCapacity {
  layout: Layout;
  nodes: number;
  loadFactor: number;
}

/** A goal that traffic is measured to miss, as a sentence. */
export function missedGoal({ state, settings }: PolicyContext): string | undefined {
  for (const goal of settings.tiers) {
    const load = state.tiers?.find(({ tier }) => tier === goal.name);
    if (!load || openSequences(load) === 0) continue;
    for (const [field, what] of [
      ["timeToFirstTokenMs", "to the first token"],
      ["timePerTokenMs", "per token"],
    ] as const) {
      const [measuredMs = 0, goalMs = Number.POSITIVE_INFINITY] = [load[field], goal[field]];
      if (measuredMs > goalMs) {
        return `tier ${goal.name} takes ${roundedDuration(measuredMs)} ${what}, against a goal of ${roundedDuration(goalMs)}`;
      }
    }
  }
  return undefined;
}

/**
 * The factor by which tokens would slow on less capacity, or undefined if that would leave too little headroom. What a
 * measured token takes beyond the bare step is time in prefill, which grows with the load on each node.
 */
export function slowdownIn(context: PolicyContext, unit: LiveUnit, smaller: SmallerCapacity): number | undefined {
  const { layout, nodes, loadFactor } = smaller;
  const { costs, demand, meanContextTokens } = unit;
  const stepMs = costs.stepMs(unit.layout, demand, meanContextTokens);
  if (stepMs === undefined) return undefined;
  const arriving = context.arrivalsPerSecond > 0;
  const measured = (context.state.tiers ?? []).map((load) => (arriving && load.timePerTokenMs) || 0);
  const tokenMs = Math.max(stepMs, ...measured);
  const inPrefill = ((1 - stepMs / tokenMs) * loadFactor * unit.nodes) / nodes;
  if (inPrefill > saturatedByPrompts) return undefined;

  // By Little's law, slower tokens keep more of the arriving requests in flight, which slows tokens again.
  let [growth, slowdown] = [loadFactor, 1];
  for (let round = 0; round < 4; round++) {
    growth = loadFactor * (arriving ? slowdown : 1);
    slowdown =
      (costs.stepMs(layout, demand * growth, meanContextTokens, nodes) ?? Number.NaN) / (1 - inPrefill) / tokenMs;
  }
  const batchLimit = (context.history.saturatedPerNode ?? Number.POSITIVE_INFINITY) * nodes;
  const isSafe =
    kvTokensNeeded(unit) * growth <= safeUtilisation * (costs.kvTokens(layout, nodes) ?? 0) &&
    demand * growth <= safeUtilisation * batchLimit &&
    slowdown * tokenMs <= safeUtilisation * strictestGoalMs(context, tokenMs);
  return isSafe && !missedGoal(context) ? slowdown : undefined;
}

/** The tightest goal per token. An idle tier counts if its goal is met now, since a burst comes faster than a node. */
function strictestGoalMs({ state, settings }: PolicyContext, tokenMs: number): number {
  const busy = (name: string): boolean => !!state.tiers?.some((load) => load.tier === name && openSequences(load) > 0);
  const goals = settings.tiers.map(({ name, timePerTokenMs: goalMs = Number.POSITIVE_INFINITY }) =>
    busy(name) || tokenMs <= goalMs ? goalMs : Number.POSITIVE_INFINITY,
  );
  return Math.min(...goals);
}

/** How much slower tokens may get for the sake of freed nodes. Traffic with a goal is held to that goal instead. */
export function toleratedSlowdown({ state, settings, arrivalsPerSecond }: PolicyContext): number {
  const hasGoal = (name: string): boolean => settings.tiers.some((tier) => tier.name === name && tier.timePerTokenMs);
  const busy = (state.tiers ?? []).filter((load) => openSequences(load) > 0);
  if (busy.length > 0 && busy.every((load) => hasGoal(load.tier))) return Number.POSITIVE_INFINITY;
  // Somebody is waiting for the end of a batch that is draining, whereas a steady stream only has to be kept up with.
  return arrivalsPerSecond > 0 ? 3 : 1.25;
}
