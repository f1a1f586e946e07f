import type { Layout } from "../../protocol/unit.js";
import { minBy } from "../../support/collections.js";
import { rounded, roundedAll, roundedCount, roundedDuration } from "../../support/format.js";
import { confirmMs, fitsInKvCache, kvTokensNeeded, type LiveUnit, type PolicyContext, switchTo } from "../context.js";
import type { SwitchAction } from "../types.js";
import { missedGoal, slowdownIn, toleratedSlowdown } from "./headroom.js";

/** A unit grows again only when it is this much slower than the slowdown that it was shrunk for. */
const growthMargin = 1.2;

/** Shrinks a unit onto fewer nodes, or grows a shrunk unit back to its full size. */
export function chooseSize(context: PolicyContext, unit: LiveUnit): SwitchAction | undefined {
  const { settings, state } = context;
  if (!unit.resizes || !state.tiers || settings.smallerSizes.length === 0) return undefined;
  const layouts = (settings.layout === "auto" ? (["tp", "ep"] as const) : [settings.layout]).filter((layout) =>
    unit.layouts.includes(layout),
  );
  const isShrunk = settings.smallerSizes.includes(unit.nodes);
  const action = (isShrunk ? grow(context, unit, layouts) : undefined) ?? shrink(context, unit, layouts);
  return unit.cooling ? undefined : action;
}

function grow(context: PolicyContext, unit: LiveUnit, layouts: Layout[]): SwitchAction | undefined {
  const { costs, demand, meanContextTokens, signals } = unit;
  const nodes = context.settings.nodesPerUnit;
  const stepIn = (layout: Layout, size: number): number =>
    costs.tokenMs(layout, demand, meanContextTokens, size) ?? Number.POSITIVE_INFINITY;
  const to = minBy(
    layouts.filter((layout) => fitsInKvCache(unit, layout, nodes)),
    (layout) => stepIn(layout, nodes),
  );
  if (!to || signals.running === 0) return undefined;
  // A change of layout needs no new node, so growth is judged against the best one at the present size.
  const stepMsBefore = Math.min(
    ...layouts.filter((one) => fitsInKvCache(unit, one)).map((one) => stepIn(one, unit.nodes)),
  );
  const stepMsAfter = stepIn(to, nodes);
  const tokensLeft = unit.remainingTokens - (context.state.predictor?.nodeStartMs ?? 0) / stepMsBefore;
  const savingMs = tokensLeft * (stepMsBefore - stepMsAfter);
  const slow =
    stepMsBefore > stepMsAfter * toleratedSlowdown(context) * growthMargin &&
    (context.arrivalsPerSecond > 0 || savingMs > costs.switchMs(unit.layout, to).totalMs);
  const full = kvTokensNeeded(unit) > (costs.kvTokens(unit.layout) ?? Number.POSITIVE_INFINITY);
  const reason =
    (full ? "its KV cache is filling" : undefined) ??
    (demand > 2 * signals.running && !unit.ramping ? "most of its sequences wait" : undefined) ??
    (demand > unit.nodes ? missedGoal(context) : undefined) ??
    (slow
      ? `a step takes ${roundedDuration(stepMsBefore)}, and ${roundedDuration(stepMsAfter)} on ${nodes} nodes`
      : undefined);
  if (!reason || context.heldMs(`unit ${unit.unit} needs more nodes`) < confirmMs) return undefined;
  const timed = Number.isFinite(stepMsBefore + stepMsAfter) ? { stepMsBefore, stepMsAfter } : undefined;
  const numbers = roundedAll({ batch: demand, kvTokens: signals.kvTokensUsed, ...timed });
  return switchTo(unit, to, { cause: "Grow", nodes, reason, numbers });
}

function shrink(context: PolicyContext, unit: LiveUnit, layouts: Layout[]): SwitchAction | undefined {
  const { settings, state, arrivalsPerSecond } = context;
  const { signals, costs, demand } = unit;
  const draining = arrivalsPerSecond === 0;
  // Under steady traffic, whole units are given back first.
  if (!draining && state.units.length > Math.max(1, settings.units.min)) return undefined;
  if (signals.running === 0 || (draining && (demand > signals.running || unit.ramping))) return undefined;

  // Time in prefill is known only for the present layout, and `tp` needs no more of it.
  const safe = layouts.filter((layout) => draining || layout === unit.layout || layout === "tp");
  const options = settings.smallerSizes
    .filter((nodes) => nodes < unit.nodes)
    .flatMap((nodes) =>
      safe.flatMap((layout) => {
        const slowdown = slowdownIn(context, unit, { layout, nodes, loadFactor: 1 });
        const tolerable =
          slowdown !== undefined && slowdown * slowdownSoFar(context, unit) <= toleratedSlowdown(context);
        return tolerable ? [{ layout, nodes, slowdown }] : [];
      }),
    );
  const [best] = options.sort((a, b) => a.nodes - b.nodes || a.slowdown - b.slowdown);
  if (!best) return undefined;
  const lowMs = context.heldMs(`unit ${unit.unit} needs fewer nodes`);
  if (lowMs < (draining ? confirmMs : settings.scaleDownDelayMs)) return undefined;
  const workMs = unit.remainingTokens * (costs.stepMs(unit.layout, demand, unit.meanContextTokens) ?? 0);
  const switchMs = costs.switchMs(unit.layout, best.layout).totalMs;
  if (draining && workMs < 2 * switchMs) return undefined;
  return switchTo(unit, best.layout, {
    cause: "Shrink",
    nodes: best.nodes,
    reason: `${roundedCount(best.nodes, "node")} can run its ${roundedCount(signals.running, "sequence")}, at ${rounded(best.slowdown)} times the time per token`,
    numbers: roundedAll({ batch: demand, kvTokens: signals.kvTokensUsed, slowdown: best.slowdown, workMs, switchMs }),
  });
}

/** The slowdown of a shrunk unit against its full size, so that several small shrinks cannot add up to a large one. */
function slowdownSoFar({ settings }: PolicyContext, { costs, layout, demand, meanContextTokens }: LiveUnit): number {
  const now = costs.stepMs(layout, demand, meanContextTokens) ?? 1;
  return Math.max(1, now / (costs.stepMs(layout, demand, meanContextTokens, settings.nodesPerUnit) ?? now));
}
