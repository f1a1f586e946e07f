import type { AgentReport, GatewayReport, TierLoad } from "../protocol/reports.js";
import { sumOf } from "../support/collections.js";
import type { Sample, TierGoals } from "./state.js";

export function sampleOf(atMs: number, tiers: TierGoals[], agents: AgentReport[], gateways: GatewayReport[]): Sample {
  const running: Sample["running"] = {};
  for (const { phase, arrangement, signals } of agents) {
    if (phase !== "serving" || !arrangement) continue;
    running[arrangement.layout] = (running[arrangement.layout] ?? 0) + signals.running;
  }
  const loads = gateways.flatMap((gateway) => gateway.tiers);
  const byTier = tiers.map(({ name }) => loads.filter(({ tier }) => tier === name));
  return {
    atMs: Math.round(atMs),
    running,
    waiting: sumOf(agents, ({ signals }) => signals.waiting) + sumOf(loads, ({ queued }) => queued),
    timeToFirstTokenMs: byTier.map((some) => meanOf(some, "timeToFirstTokenMs", (load) => load.arrivalsPerSecond)),
    timePerTokenMs: byTier.map((some) => meanOf(some, "timePerTokenMs", activeIn)),
  };
}

function activeIn({ active }: TierLoad): number {
  return sumOf(Object.values(active), (sequences) => sequences);
}

/** Over gateways, each by its share of the traffic. */
function meanOf(
  loads: TierLoad[],
  field: "timeToFirstTokenMs" | "timePerTokenMs",
  traffic: (load: TierLoad) => number,
): number | null {
  const measured = loads.filter((load) => load[field] !== undefined);
  if (measured.length === 0) return null;
  // A gateway still has a mean for a few seconds after its traffic has ended.
  const weight = (load: TierLoad): number => traffic(load) || 1e-9;
  const mean = sumOf(measured, (load) => weight(load) * (load[field] ?? 0)) / sumOf(measured, weight);
  return Number(mean.toPrecision(4));
}
