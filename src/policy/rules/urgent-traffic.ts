import { reportIntervalMs } from "../../protocol/reports.js";
import { minBy, range, sumOf } from "../../support/collections.js";
import { roundedAll, roundedCount, roundedDuration } from "../../support/format.js";
import { fitsInKvCache, type LiveUnit, openSequences, type PolicyContext } from "../context.js";
import type { SwitchAction } from "../types.js";

/** The traffic of the tiers that have a goal for the time per token. */
interface Urgency {
  tier: string;
  goalMs: number;
  measuredMs: number;
  sequences: number;
  outputTokens: number;
}

type Outcomes = Map<number, SwitchAction | string>;

/** Turns just enough units to `tp` for urgent traffic, and turns them back. Units that it leaves out are free. */
export function serveUrgentTraffic(situation: PolicyContext): Outcomes {
  const outcomes: Outcomes = new Map();
  const { live, state, history, settings } = situation;
  const reserved = history.reserved.filter((index) =>
    state.units.some(({ unit, layout, phase }) => unit === index && (layout === "tp" || phase === "changing")),
  );
  situation.next.reserved = reserved;
  if (!state.tiers) return new Map(reserved.map((unit) => [unit, "the gateway's signals are stale"]));

  const urgency = urgencyOf(situation);
  const inTp = live.filter(({ layout }) => layout === "tp");
  // Until a switch ends, nobody knows how much of the traffic it will take.
  if (urgency && state.units.every(({ phase }) => phase !== "changing")) turn(situation, urgency, inTp, outcomes);

  // A unit is given back only when the rest meet the goal with room to spare.
  const needed = urgency ? unitsNeeded(situation, urgency, inTp, urgency.goalMs * (1 - 2 * settings.minGain)) : 0;
  const kept = needed < live.length ? inTp.slice(0, needed) : [];
  for (const unit of inTp) {
    if (kept.includes(unit)) outcomes.set(unit.unit, `it is kept in tp for tier ${urgency?.tier}`);
    else if (reserved.includes(unit.unit)) turnBack(situation, unit, kept.length, urgency, outcomes);
  }
  return outcomes;
}

function urgencyOf({ state, settings }: PolicyContext): Urgency | undefined {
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
function stepOn({ live, demand }: PolicyContext, urgency: Urgency, count: number): number {
  const sequences = count < live.length ? urgency.sequences : Math.max(demand, urgency.sequences);
  const unit = live.find(({ layout }) => layout === "tp") ?? live[0];
  return unit?.costs.tokenMs("tp", sequences / count, unit.meanContextTokens) ?? Number.POSITIVE_INFINITY;
}

/** The fewest units that meet the goal. When none do, the fewest that come near the best possible. */
function unitsNeeded(situation: PolicyContext, urgency: Urgency, inTp: LiveUnit[], goalMs: number): number {
  // Tokens may come slower than predicted. Just after a switch, the measured times are still the old layout's.
  const settled = inTp.length > 0 && !inTp.some(({ cooling }) => cooling);
  const excessMs = settled ? Math.max(0, urgency.measuredMs - stepOn(situation, urgency, inTp.length)) : 0;
  const times = range(situation.live.length).map(
    (index) => stepOn(situation, urgency, index + 1) + (excessMs * inTp.length) / (index + 1),
  );
  const bestMs = Math.min(...times);
  const enoughMs = bestMs <= goalMs ? goalMs : bestMs * (1 + situation.settings.minGain);
  return 1 + times.findIndex((ms) => ms <= enoughMs);
}

function turn(situation: PolicyContext, urgency: Urgency, inTp: LiveUnit[], outcomes: Outcomes): void {
  const { live, settings } = situation;
  const { tier, goalMs, sequences } = urgency;
  const count = unitsNeeded(situation, urgency, inTp, goalMs);
  const others = live.filter(({ layout }) => layout !== "tp").sort((a, b) => a.demand - b.demand);
  const lightest = others[0];
  if (!lightest || count <= inTp.length) return;
  const stepMsBefore =
    inTp.length > 0
      ? stepOn(situation, urgency, inTp.length)
      : lightest.costs.tokenMs(lightest.layout, lightest.demand, lightest.meanContextTokens);
  if (stepMsBefore === undefined || Math.max(stepMsBefore, urgency.measuredMs) <= goalMs) return;

  const lastedMs = situation.heldMs("urgent traffic misses its goal");
  if (lastedMs < reportIntervalMs) return;
  const horizonMs = Math.max(lastedMs, Math.min(urgency.outputTokens * stepMsBefore, settings.cooldownMs));
  const turnable = others.flatMap((unit) => {
    if (unit.cooling || !unit.layouts.includes("tp") || !fitsInKvCache(unit, "tp")) return [];
    // Sequences that will not end soon stay on the unit, and slow it in `tp` too.
    const lingers = count < live.length && unit.remainingTokens * stepMsBefore > settings.cooldownMs;
    const crowdedMs = unit.costs.tokenMs("tp", Math.max(unit.demand, sequences / count), unit.meanContextTokens);
    const stepMsAfter = Math.max(stepOn(situation, urgency, count), (lingers && crowdedMs) || 0);
    const helps =
      stepMsAfter < stepMsBefore * (1 - settings.minGain) || (stepMsAfter <= goalMs && goalMs < stepMsBefore);
    const { pauseMs } = unit.costs.switchMs(unit.layout, "tp");
    return helps && horizonMs >= pauseMs ? [{ unit, stepMsAfter, pauseMs }] : [];
  });
  for (const { unit, stepMsAfter, pauseMs } of turnable.slice(0, count - inTp.length)) {
    situation.next.reserved = [...situation.next.reserved, unit.unit];
    outcomes.set(unit.unit, {
      type: "switch",
      cause: "UrgentTraffic",
      unit: unit.unit,
      to: "tp",
      nodes: unit.nodes,
      reason:
        `tier ${tier} misses its ${roundedDuration(goalMs)} per token: a step takes ${roundedDuration(stepMsBefore)}, and ` +
        `${roundedDuration(stepMsAfter)} with ${roundedCount(count, "unit")} in tp`,
      numbers: roundedAll({ urgentSequences: sequences, goalMs, stepMsBefore, stepMsAfter, pauseMs, tpUnits: count }),
    });
  }
}

function turnBack(
  situation: PolicyContext,
  unit: LiveUnit,
  kept: number,
  urgency: Urgency | undefined,
  outcomes: Outcomes,
): void {
  const { live, demand, settings } = situation;
  const spareMs = situation.heldMs(`unit ${unit.unit} is spare`);
  const batch = (demand - (kept > 0 ? (urgency?.sequences ?? 0) : 0)) / (live.length - kept);
  if (spareMs < settings.cooldownMs || unit.cooling) {
    outcomes.set(unit.unit, "it stays in tp in case urgent traffic needs it");
    return;
  }
  if (batch <= 0) return;
  const [stepMsBefore = 0, stepMsAfter = 0] = (["tp", "ep"] as const).map((layout) =>
    unit.costs.tokenMs(layout, batch, unit.meanContextTokens),
  );
  situation.next.reserved = situation.next.reserved.filter((index) => index !== unit.unit);
  const stillUrgent = urgency !== undefined && kept === 0;
  if (stillUrgent || stepMsAfter >= stepMsBefore || !fitsInKvCache(unit, "ep")) return;
  outcomes.set(unit.unit, {
    type: "switch",
    cause: "UrgentTrafficEnded",
    unit: unit.unit,
    to: "ep",
    nodes: unit.nodes,
    reason:
      `urgent traffic has not needed it for ${roundedDuration(spareMs)}; with ${roundedCount(Math.ceil(batch), "sequence")} ` +
      `a step takes ${roundedDuration(stepMsBefore)} in tp and ${roundedDuration(stepMsAfter)} in ep`,
    numbers: roundedAll({ batch, spareMs, stepMsBefore, stepMsAfter }),
  });
}
