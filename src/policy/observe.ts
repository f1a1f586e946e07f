import {
  type AgentReport,
  type EngineSignals,
  type GatewayReport,
  reportStaleMs,
  type StepTiming,
  type SwitchTiming,
  type TierLoad,
} from "../protocol/reports.js";
import { layouts, type Strategy } from "../protocol/unit.js";
import { at, groupBy, sumOf } from "../support/collections.js";
import type { ServiceState, UnitState } from "./types.js";

/** A report, and when it arrived by the clock that gives `nowMs`. */
export interface ReceivedReport<Report> {
  report: Report;
  atMs: number;
}

/** What the controller knows of a unit without asking its agents. */
export type KnownUnit = Pick<UnitState, "unit" | "layout" | "nodes" | "phase" | "changedAtMs"> & {
  /** How it would switch now. Only the timings of this strategy count; without it, all do. */
  strategy?: Strategy;
};

/** Turns the latest report of each agent and gateway into the policy's input. */
export function observe(
  nowMs: number,
  units: KnownUnit[],
  agents: ReceivedReport<AgentReport>[],
  gateways: ReceivedReport<GatewayReport>[],
): ServiceState {
  const fresh = <Report>(all: ReceivedReport<Report>[]): Report[] =>
    all
      .filter(({ atMs }) => nowMs - atMs <= reportStaleMs)
      .sort((a, b) => a.atMs - b.atMs)
      .map(({ report }) => report);
  const reports = fresh(agents);
  const loads = fresh(gateways);
  return {
    nowMs,
    units: units.map((unit) => observeUnit(unit, reports)),
    tiers: loads.length > 0 ? mergeTiers(loads.flatMap((gateway) => gateway.tiers)) : undefined,
  };
}

function observeUnit({ strategy, ...unit }: KnownUnit, reports: AgentReport[]): UnitState {
  const serving = reports.filter(
    (report) =>
      report.unit === unit.unit &&
      report.phase === "serving" &&
      report.arrangement?.layout === unit.layout &&
      report.arrangement.members.length === unit.nodes,
  );
  // A replaced pod's last report may still be fresh; the newer one of a slot wins.
  const members = [...new Map(serving.map((report) => [report.node, report])).values()];
  const complete = members.length > 0 && members.length === unit.nodes;
  const avoided = members.flatMap(({ capabilities }) => capabilities.avoids ?? []);
  const offered = layouts.filter((layout) => layout === unit.layout || !avoided.includes(layout));
  const signals = members.map(({ signals: own }) => ({
    ...own,
    switches: own.switches.filter((timing) => timing.strategy === (strategy ?? timing.strategy)),
  }));
  return {
    ...unit,
    layouts: offered.filter((layout) => complete && members.every((m) => m.capabilities.layouts.includes(layout))),
    resizes: complete && members.every((member) => member.capabilities.resizes),
    signals: complete ? mergeSignals(signals) : undefined,
  };
}

function mergeSignals(all: EngineSignals[]): EngineSignals {
  const known = layouts.filter((layout) => all.every((one) => one.kvTokenCapacity[layout] !== undefined));
  return {
    running: sumOf(all, (one) => one.running),
    waiting: sumOf(all, (one) => one.waiting),
    contextTokens: sumOf(all, (one) => one.contextTokens),
    generatedTokens: sumOf(all, (one) => one.generatedTokens),
    budgetTokens: sumOf(all, (one) => one.budgetTokens),
    prefillTokens: sumOf(all, (one) => one.prefillTokens),
    kvTokensUsed: sumOf(all, (one) => one.kvTokensUsed),
    kvTokenCapacity: Object.fromEntries(
      known.map((layout) => [layout, sumOf(all, (one) => one.kvTokenCapacity[layout] ?? 0)]),
    ),
    sequenceTokenCapacity: all[0]?.sequenceTokenCapacity && leastCapacities(all),
    longestSequenceTokens: Math.max(...all.map((one) => one.longestSequenceTokens ?? 0)),
    prefills: all.flatMap((one) => one.prefills ?? []),
    steps: all.flatMap((one): StepTiming[] => one.steps),
    switches: slowest(all.flatMap((one) => one.switches)),
  };
}

function leastCapacities(all: EngineSignals[]): EngineSignals["sequenceTokenCapacity"] {
  return Object.fromEntries(
    layouts.map((layout) => [layout, Math.min(...all.map((one) => one.sequenceTokenCapacity?.[layout] ?? 0))]),
  );
}

/** A switch lasts as long as its slowest agent. */
function slowest(timings: SwitchTiming[]): SwitchTiming[] {
  return [...groupBy(timings, ({ from, to }) => `${from} ${to}`).values()].map((group) => ({
    ...at(group, 0),
    totalMs: Math.max(...group.map((timing) => timing.totalMs)),
    pauseMs: Math.max(...group.map((timing) => timing.pauseMs)),
  }));
}

const averaged = ["meanPromptTokens", "meanOutputTokens", "timeToFirstTokenMs", "timePerTokenMs"] as const;

function mergeTiers(loads: TierLoad[]): TierLoad[] {
  return [...groupBy(loads, (load) => load.tier)].map(([tier, group]) => {
    const merged: TierLoad = {
      tier,
      queued: sumOf(group, (load) => load.queued),
      active: {},
      arrivalsPerSecond: sumOf(group, (load) => load.arrivalsPerSecond),
    };
    for (const [unit, count] of group.flatMap((load) => Object.entries(load.active))) {
      merged.active[Number(unit)] = (merged.active[Number(unit)] ?? 0) + count;
    }
    const held = group.flatMap((load) => load.heldForCpTokens ?? []);
    if (held.length > 0) merged.heldForCpTokens = Math.max(...held);
    for (const field of averaged) {
      const values = group.flatMap((load) => load[field] ?? []);
      if (values.length > 0) merged[field] = sumOf(values, (value) => value) / values.length;
    }
    return merged;
  });
}
