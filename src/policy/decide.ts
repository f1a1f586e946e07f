import { PolicyContext } from "./context.js";
import { serveLongPrompts } from "./rules/long-prompts.js";
import { chooseSize } from "./rules/resize.js";
import { chooseUnitCount } from "./rules/scale.js";
import { chooseLayout } from "./rules/throughput.js";
import { serveUrgentTraffic } from "./rules/urgent-traffic.js";
import type {
  Decision,
  Hold,
  PolicyAction,
  PolicyHistory,
  PolicySettings,
  ServiceState,
  UnitDecision,
  UnitState,
} from "./types.js";

/**
 * What a service should do now. Call it at every report or so; it reads no clock and changes none of its arguments.
 *
 * This file calls every rule in rules/. For each unit, the first of them with an answer wins: long prompts, urgent
 * traffic, the unit's size, and throughput. Only growth may override a hold for urgent traffic. The number of units
 * changes only when no unit switches. To add a rule, write a function of the `PolicyContext` and a unit that returns
 * a `UnitDecision`, or undefined to pass, and call it in `decideUnit`. A rule that chooses among units is called here.
 */
export function decide(state: ServiceState, settings: PolicySettings, history: PolicyHistory): Decision {
  const context = new PolicyContext(state, settings, history);
  const urgent = settings.layout === "auto" ? serveUrgentTraffic(context) : undefined;
  const long = settings.layout === "auto" ? serveLongPrompts(context) : undefined;
  const actions: PolicyAction[] = [];
  const holds: Hold[] = [];
  for (const unit of state.units) {
    const decision = long?.get(unit.unit) ?? decideUnit(context, unit, urgent?.get(unit.unit));
    if (typeof decision === "string") holds.push({ unit: unit.unit, reason: decision });
    else actions.push(decision);
  }
  // A switch takes a moment and a unit takes minutes, so the switch is tried first.
  const scale = chooseUnitCount(context);
  if (scale && actions.length === 0) {
    actions.push(scale);
    context.next.scaledAtMs = state.nowMs;
  }
  return { actions, holds, stale: context.stale, history: context.next };
}

function decideUnit(
  context: PolicyContext,
  { unit, phase }: UnitState,
  urgent: UnitDecision | undefined,
): UnitDecision {
  if (phase !== "serving") return phase === "pending" ? "it is not serving yet" : "a switch is under way";
  const live = context.live.find((candidate) => candidate.unit === unit);
  if (!live) return "its signals are stale";
  if (typeof urgent === "object") return urgent;
  const resize = chooseSize(context, live);
  if (resize && (urgent === undefined || resize.cause === "Grow")) return resize;
  return urgent ?? (context.settings.layout === "auto" ? chooseLayout(context, live) : "its layout is fixed");
}
