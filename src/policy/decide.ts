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
  SwitchAction,
  UnitState,
} from "./types.js";

type Outcome = SwitchAction | string;

/** What a service should do now. Call it at every report or so; it reads no clock and changes none of its arguments. */
export function decide(state: ServiceState, settings: PolicySettings, history: PolicyHistory): Decision {
  const situation = new PolicyContext(state, settings, history);
  const urgent = settings.layout === "auto" ? serveUrgentTraffic(situation) : undefined;
  const long = settings.layout === "auto" ? serveLongPrompts(situation) : undefined;
  const actions: PolicyAction[] = [];
  const holds: Hold[] = [];
  for (const unit of state.units) {
    const outcome = long?.get(unit.unit) ?? decideUnit(situation, unit, urgent?.get(unit.unit));
    if (typeof outcome === "string") holds.push({ unit: unit.unit, reason: outcome });
    else actions.push(outcome);
  }
  // A switch takes a moment and a unit takes minutes, so the switch is tried first.
  const scale = chooseUnitCount(situation);
  if (scale && actions.length === 0) {
    actions.push(scale);
    situation.next.scaledAtMs = state.nowMs;
  }
  return { actions, holds, stale: situation.stale, history: situation.next };
}

function decideUnit(situation: PolicyContext, { unit, phase }: UnitState, urgent: Outcome | undefined): Outcome {
  if (phase !== "serving") return phase === "pending" ? "it is not serving yet" : "a switch is under way";
  const live = situation.live.find((candidate) => candidate.unit === unit);
  if (!live) return "its signals are stale";
  if (typeof urgent === "object") return urgent;
  const resize = chooseSize(situation, live);
  if (resize && (urgent === undefined || resize.cause === "Grow")) return resize;
  return urgent ?? (situation.settings.layout === "auto" ? chooseLayout(situation, live) : "its layout is fixed");
}
