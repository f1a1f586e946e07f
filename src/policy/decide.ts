import { serveLongPrompts } from "./long-prompts.js";
import { chooseSize } from "./resize.js";
import { chooseUnitCount } from "./scale.js";
import { Situation } from "./situation.js";
import { chooseLayout } from "./throughput.js";
import type {
  Action,
  Decision,
  History,
  Hold,
  PolicySettings,
  ServiceState,
  SwitchAction,
  UnitState,
} from "./types.js";
import { serveUrgentTraffic } from "./urgent.js";

type Outcome = SwitchAction | string;

/** What a service should do now. Call it at every report or so; it reads no clock and changes none of its arguments. */
export function decide(state: ServiceState, settings: PolicySettings, history: History): Decision {
  const situation = new Situation(state, settings, history);
  const urgent = settings.layout === "auto" ? serveUrgentTraffic(situation) : undefined;
  const long = settings.layout === "auto" ? serveLongPrompts(situation) : undefined;
  const actions: Action[] = [];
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

function decideUnit(situation: Situation, { unit, phase }: UnitState, urgent: Outcome | undefined): Outcome {
  if (phase !== "serving") return phase === "pending" ? "it is not serving yet" : "a switch is under way";
  const live = situation.live.find((candidate) => candidate.unit === unit);
  if (!live) return "its signals are stale";
  if (typeof urgent === "object") return urgent;
  const resize = chooseSize(situation, live);
  if (resize && (urgent === undefined || resize.cause === "Grow")) return resize;
  return urgent ?? (situation.settings.layout === "auto" ? chooseLayout(situation, live) : "its layout is fixed");
}
