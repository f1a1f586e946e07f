import { reportIntervalMs } from "../../protocol/reports.js";
import { minBy, range, sumOf } from "../../support/collections.js";
import { roundedAll, roundedCount, roundedDuration } from "../../support/format.js";
import { fitsInKvCache, type LiveUnit, openSequences, type PolicyContext, switchTo } from "../context.js";
import type { SwitchAction, UnitDecision } from "../types.js";

/** The traffic of the tiers that have a goal for the time per token. */
interface UrgentLoad {
  tier: string;
  goalMs: number;
  measuredMs: number;
  sequences: number;
  outputTokens: number;
}

/** Switches just enough units to `tp` for urgent traffic, and back afterwards. Other units are left to later rules. */
export function serveUrgentTraffic(context: PolicyContext): Map<number, UnitDecision | undefined> {
  const { live, state, history, settings } = context;
  const reserved = history.reserved.filter((index) =>
    state.units.some(({ unit, layout, phase }) => unit === index && (layout === "tp" || phase === "changing")),
  );
  context.next.reserved = reserved;
  if (!state.tiers) return new Map(reserved.map((unit) => [unit, "the gateway's signals are stale"]));

  const urgent = urgentLoadOf(context);
  const inTp = live.filter(({ layout }) => layout === "tp");
  // Until a switch ends, nobody knows how much of the traffic it will take.
  const noneChanging = state.units.every(({ phase }) => phase !== "changing");
  const switches = urgent && noneChanging ? reserveUnits(context, urgent, inTp) : [];
  const decisions = new Map<number, UnitDecision | undefined>(switches.map((action) => [action.unit, action]));

  // A unit is given back only when the rest meet the goal with room to spare.
  const needed = urgent ? unitsNeeded(context, urgent, inTp, urgent.goalMs * (1 - 2 * settings.minGain)) : 0;
  const kept = needed < live.length ? inTp.slice(0, needed) : [];
  for (const unit of inTp) {
    if (kept.includes(unit)) decisions.set(unit.unit, `it is kept in tp for tier ${urgent?.tier}`);
    else if (reserved.includes(unit.unit)) decisions.set(unit.unit, releaseUnit(context, unit, kept.length, urgent));
  }
  return decisions;
}

function urgentLoadOf({ state, settings }: PolicyContext): UrgentLoad | undefined {
  const tiers = settings.tiers.flatMap(({ name, timePerTokenMs: goalMs }) => {
    const load = state.tiers?.find(({ tier }) => tier === name);
    return load && goalMs !== undefined && openSequences(load) > 0 ? [{ load, goalMs }] : [];
  });
  const strictest = minBy(tiers, ({ goalMs }) => goalMs);
  return (
    strictest && {
      tier: strictest.load.tier,
      goalMs: strictest.goalMs,
      measuredMs: strictest.load.timePerTokenMs ?? 0,
      sequences: sumOf(tiers, ({ load }) => openSequences(load)),
      outputTokens: strictest.load.meanOutputTokens ?? Number.POSITIVE_INFINITY,
    }
  );
}

/** The urgent tiers' step on `count` units in `tp`. Other traffic keeps off them, unless no other unit is left. */
function stepOn({ live, demand }: PolicyContext, urgent: UrgentLoad, count: number): number {
  const sequences = count < live.length ? urgent.sequences : Math.max(demand, urgent.sequences);
  const unit = live.find(({ layout }) => layout === "tp") ?? live[0];
  return unit?.costs.tokenMs("tp", sequences / count, unit.meanContextTokens) ?? Number.POSITIVE_INFINITY;
}

/** The fewest units that meet the goal. When none do, the fewest that come near the best possible. */
function unitsNeeded(context: PolicyContext, urgent: UrgentLoad, inTp: LiveUnit[], goalMs: number): number {
  // Tokens may come slower than predicted. Just after a switch, the measured times are still the old layout's.
  const settled = inTp.length > 0 && !inTp.some(({ cooling }) => cooling);
  const excessMs = settled ? Math.max(0, urgent.measuredMs - stepOn(context, urgent, inTp.length)) : 0;
  const times = range(context.live.length).map(
    (index) => stepOn(context, urgent, index + 1) + (excessMs * inTp.length) / (index + 1),
  );
  const bestMs = Math.min(...times);
  const enoughMs = bestMs <= goalMs ? goalMs : bestMs * (1 + context.settings.minGain);
  return 1 + times.findIndex((ms) => ms <= enoughMs);
}

/** The switches to `tp` that urgent traffic needs in order to meet its goal. */
function reserveUnits(context: PolicyContext, urgent: UrgentLoad, inTp: LiveUnit[]): SwitchAction[] {
  const { live, settings } = context;
  const { tier, goalMs, sequences } = urgent;
  const count = unitsNeeded(context, urgent, inTp, goalMs);
  const others = live.filter(({ layout }) => layout !== "tp").sort((a, b) => a.demand - b.demand);
  const lightest = others[0];
  if (!lightest || count <= inTp.length) return [];
  const stepMsBefore =
    inTp.length > 0
      ? stepOn(context, urgent, inTp.length)
      : lightest.costs.tokenMs(lightest.layout, lightest.demand, lightest.meanContextTokens);
  if (stepMsBefore === undefined || Math.max(stepMsBefore, urgent.measuredMs) <= goalMs) return [];

  const lastedMs = context.heldMs("urgent traffic misses its goal");
  if (lastedMs < reportIntervalMs) return [];
  const horizonMs = Math.max(lastedMs, Math.min(urgent.outputTokens * stepMsBefore, settings.cooldownMs));
  const candidates = others.flatMap((unit) => {
    if (unit.cooling || !unit.layouts.includes("tp") || !fitsInKvCache(unit, "tp")) return [];
    // Sequences that will not end soon stay on the unit, and slow it in `tp` too.
    const lingers = count < live.length && unit.remainingTokens * stepMsBefore > settings.cooldownMs;
    const crowdedMs = unit.costs.tokenMs("tp", Math.max(unit.demand, sequences / count), unit.meanContextTokens);
    const stepMsAfter = Math.max(stepOn(context, urgent, count), (lingers && crowdedMs) || 0);
    const helps =
      stepMsAfter < stepMsBefore * (1 - settings.minGain) || (stepMsAfter <= goalMs && goalMs < stepMsBefore);
    const { pauseMs } = unit.costs.switchMs(unit.layout, "tp");
    return helps && horizonMs >= pauseMs ? [{ unit, stepMsAfter, pauseMs }] : [];
  });
  return candidates.slice(0, count - inTp.length).map(({ unit, stepMsAfter, pauseMs }) => {
    context.next.reserved = [...context.next.reserved, unit.unit];
    return switchTo(unit, "tp", {
      cause: "UrgentTraffic",
      reason:
        `tier ${tier} misses its ${roundedDuration(goalMs)} per token: a step takes ${roundedDuration(stepMsBefore)}, and ` +
        `${roundedDuration(stepMsAfter)} with ${roundedCount(count, "unit")} in tp`,
      numbers: roundedAll({ urgentSequences: sequences, goalMs, stepMsBefore, stepMsAfter, pauseMs, tpUnits: count }),
    });
  });
}

/** Decides for a unit in `tp` that urgent traffic no longer needs, while `kept` others still serve that traffic. */
function releaseUnit(
  context: PolicyContext,
  unit: LiveUnit,
  kept: number,
  urgent?: UrgentLoad,
): UnitDecision | undefined {
  const { live, demand, settings } = context;
  const spareMs = context.heldMs(`unit ${unit.unit} is spare`);
  const batch = (demand - (kept > 0 ? (urgent?.sequences ?? 0) : 0)) / (live.length - kept);
  if (spareMs < settings.cooldownMs || unit.cooling) return "it stays in tp in case urgent traffic needs it";
  if (batch <= 0) return undefined;
  const [stepMsBefore = 0, stepMsAfter = 0] = (["tp", "ep"] as const).map((layout) =>
    unit.costs.tokenMs(layout, batch, unit.meanContextTokens),
  );
  context.next.reserved = context.next.reserved.filter((index) => index !== unit.unit);
  const stillUrgent = urgent !== undefined && kept === 0;
  if (stillUrgent || stepMsAfter >= stepMsBefore || !fitsInKvCache(unit, "ep")) return undefined;
  return switchTo(unit, "ep", {
    cause: "UrgentTrafficEnded",
    reason:
      `urgent traffic has not needed it for ${roundedDuration(spareMs)}; with ${roundedCount(Math.ceil(batch), "sequence")} ` +
      `a step takes ${roundedDuration(stepMsBefore)} in tp and ${roundedDuration(stepMsAfter)} in ep`,
    numbers: roundedAll({ batch, spareMs, stepMsBefore, stepMsAfter }),
  });
}
