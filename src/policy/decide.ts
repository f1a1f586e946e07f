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

/** What a service should do now. Call it at every report or so; it reads no clock and changes none of its arguments. */
export function decide(state: ServiceState, settings: PolicySettings, history: History): Decision {
  const situation = new Situation(state, settings, history);
  const actions: Action[] = [];
  const holds: Hold[] = [];
  for (const unit of state.units) {
    const outcome = decideUnit(situation, unit);
    if (typeof outcome === "string") holds.push({ unit: unit.unit, reason: outcome });
    else actions.push(outcome);
  }
  const stale = state.units.some((unit) => unit.phase === "serving" && !unit.signals);
  return { actions, holds, stale, history: situation.next };
}

function decideUnit(situation: Situation, { unit, phase }: UnitState): SwitchAction | string {
  if (phase !== "serving") return phase === "pending" ? "it is not serving yet" : "a switch is under way";
  const live = situation.live.find((candidate) => candidate.unit === unit);
  if (!live) return "its signals are stale";
  if (situation.settings.layout !== "auto") return "its layout is fixed";
  return chooseLayout(situation, live);
}
