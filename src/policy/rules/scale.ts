import { sumOf } from "../../support/collections.js";
import { rounded, roundedAll, roundedCount, roundedDuration } from "../../support/format.js";
import { type LiveUnit, openSequences, type PolicyContext } from "../context.js";
import type { ScaleAction } from "../types.js";
import { missedGoal, slowdownIn, toleratedSlowdown } from "./headroom.js";

/** Overload must outlast a burst of prompts before it is worth a unit. */
const overloadMs = 3000;

/** Demand beyond this multiple of what runs is a backlog. */
const backlogFactor = 1.2;

/** A scale-up from zero that was not carried out, as in a dry run, is asked for again after this long. */
const wakeAgainMs = 10_000;

/** A new number of units, if one is called for. Units that were asked for count, whether or not they serve yet. */
export function chooseUnitCount(context: PolicyContext): ScaleAction | undefined {
  const { state, settings, history, stale } = context;
  const { min, max } = settings.units;
  const count = state.units.length;
  if (min >= max || stale || count < min || count > max) return undefined;
  const sinceScaledMs = state.nowMs - (history.scaledAtMs ?? Number.NEGATIVE_INFINITY);
  if (count === 0) return wake(context, sinceScaledMs);
  const proposal = whenIdle(context) ?? whenOverloaded(context) ?? whenUnderused(context);
  const cooling = sinceScaledMs < settings.cooldownMs;
  const changing = state.units.some(({ phase }) => phase === "changing");
  return proposal && proposal.units !== count && !cooling && !changing ? proposal : undefined;
}

function scale(context: PolicyContext, units: number, reason: string, numbers: Record<string, number>): ScaleAction {
  const { state, demand } = context;
  const cause = units > state.units.length ? "ScaleUp" : "ScaleDown";
  return { type: "scale", cause, units, reason, numbers: roundedAll({ demand, ...numbers }) };
}

/** Scales up from zero units. The first request waits for no cool-down. */
function wake(context: PolicyContext, sinceScaledMs: number): ScaleAction | undefined {
  const { queued } = context;
  if (queued === 0) return undefined;
  const waitedMs = context.heldMs("requests wait for a unit");
  if (sinceScaledMs <= waitedMs && sinceScaledMs < wakeAgainMs) return undefined;
  return scale(context, 1, `no unit runs for ${roundedCount(queued, "waiting sequence")}`, {});
}

function whenIdle(context: PolicyContext): ScaleAction | undefined {
  const { state, settings, demand, arrivalsPerSecond } = context;
  // A unit that has lost a node has no signals, and only the gateways know of what its other nodes still run.
  const open = sumOf(state.tiers ?? [], openSequences);
  if (demand > 0 || open > 0 || arrivalsPerSecond > 0) return undefined;
  const idleMs = context.heldMs("idle");
  if (idleMs < settings.scaleDownDelayMs) return undefined;
  return scale(context, settings.units.min, `no request has come for ${roundedDuration(idleMs)}`, { idleMs });
}

function whenOverloaded(context: PolicyContext): ScaleAction | undefined {
  const { live, state, settings, demand } = context;
  const running = sumOf(live, (unit) => unit.signals.running);
  const backlog = running > 0 && demand > running * backlogFactor && !live.some((unit) => unit.ramping);
  // A unit cannot make a lone sequence faster, and just after a switch the measured times are out of date.
  const crowded = demand > sumOf(live, (unit) => unit.nodes) && !live.some((unit) => unit.cooling);
  const missed = crowded ? missedGoal(context) : undefined;
  const perNode = running / sumOf(live, (unit) => unit.nodes);
  // A larger batch has since run, so that backlog was of other traffic, such as longer prompts.
  if (perNode > backlogFactor * (context.history.saturatedPerNode ?? perNode))
    context.next.saturatedPerNode = undefined;
  if (!(backlog || missed) || context.heldMs("overloaded") < overloadMs) return undefined;
  if (backlog) context.next.saturatedPerNode = perNode;

  // Both estimates start from the units that serve, so those on their way are not asked for again.
  const wanted = backlog ? Math.ceil((live.length * demand) / running) : live.length + 1;
  const units = Math.min(wanted, settings.units.max);
  const canGrow = live.some((unit) => unit.resizes && settings.smallerSizes.includes(unit.nodes));
  if (units <= state.units.length || canGrow) return undefined;
  const waiting = `${roundedCount(live.length, "unit")} can run ${running} of ${roundedCount(demand, "sequence")}`;
  return scale(context, units, backlog ? waiting : `${missed}`, { running });
}

function whenUnderused(context: PolicyContext): ScaleAction | undefined {
  const { live, state, settings } = context;
  const units = state.units.length - 1;
  if (units < Math.max(1, settings.units.min)) return undefined;
  // The highest unit goes. One that never came to serve takes no load with it.
  const staying = live.filter(({ unit }) => unit < Math.max(...state.units.map((one) => one.unit)));
  const slowdown = Math.max(...staying.map((unit) => slowdownWithout(context, unit, staying.length)));
  if (staying.length === 0 || !Number.isFinite(slowdown) || slowdown > toleratedSlowdown(context)) return undefined;
  const lowMs = context.heldMs(`${units} units would do`);
  if (lowMs < settings.scaleDownDelayMs) return undefined;
  const reason = `${roundedCount(units, "unit")} would have done for ${roundedDuration(lowMs)}, at ${rounded(slowdown)} times the time per token`;
  return scale(context, units, reason, { lowMs, slowdown });
}

function slowdownWithout(context: PolicyContext, unit: LiveUnit, staying: number): number {
  const { live, demand } = context;
  if (demand > backlogFactor * sumOf(live, ({ signals }) => signals.running) + live.length)
    return Number.POSITIVE_INFINITY;
  const typical = { ...unit, demand: Math.max(unit.demand, demand / live.length) };
  const smaller = { layout: unit.layout, nodes: unit.nodes, loadFactor: live.length / staying };
  return slowdownIn(context, typical, smaller) ?? Number.POSITIVE_INFINITY;
}
