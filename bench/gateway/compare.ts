import { median } from "../support/statistics.js";
import type { Case } from "./cases.js";
import { type Figures, gatewayMetric, measure, type Rig } from "./rig.js";

/** Medians over the turns. */
export interface Side {
  tokensPerSecond: number;
  /** The median token's. */
  delayMs: number;
}

export interface Comparison {
  direct: Side;
  gateway: Side;
  /** The gateway's tokens a second, as a fraction of the direct ones. */
  share: number;
  addedMs: number;
  /** What a bare relay adds, which no gateway can go below. */
  relayAddedMs: number;
  /** The gateway's, with the opening and closing of its streams. */
  cpuMicrosecondsPerToken: number;
}

/** The sides take turns, after a short one each to warm up. */
export async function compare(rig: Rig, plan: Case, repeats: number): Promise<Comparison> {
  const [directTurns, relayTurns, gatewayTurns]: [Figures[], Figures[], Figures[]] = [[], [], []];
  const sides = [
    [rig.directUrl, directTurns],
    [rig.relayUrl, relayTurns],
    [rig.gatewayUrl, gatewayTurns],
  ] as const;
  for (const [url] of sides) await measure(rig, url, { ...plan, tokens: Math.ceil(plan.tokens / 4) });
  const cpuBefore = await gatewayMetric(rig, "process_cpu_seconds_total");
  for (let turn = 0; turn < repeats; turn++) {
    for (const [url, turns] of turn % 2 === 0 ? sides : sides.toReversed()) turns.push(await measure(rig, url, plan));
  }
  const cpuSeconds = (await gatewayMetric(rig, "process_cpu_seconds_total")) - cpuBefore;
  if (await gatewayMetric(rig, "moeshift_gateway_journal_errors_total")) throw new Error("the journal's writes failed");

  const [direct, gateway] = [sideOf(directTurns), sideOf(gatewayTurns)];
  return {
    direct,
    gateway,
    share: gateway.tokensPerSecond / direct.tokensPerSecond,
    addedMs: gateway.delayMs - direct.delayMs,
    relayAddedMs: sideOf(relayTurns).delayMs - direct.delayMs,
    cpuMicrosecondsPerToken: (1e6 * cpuSeconds) / (repeats * plan.streams * plan.tokens),
  };
}

function sideOf(turns: Figures[]): Side {
  return {
    tokensPerSecond: median(turns.map(({ tokensPerSecond }) => tokensPerSecond)),
    delayMs: median(turns.map(({ delaysMs }) => median(delaysMs))),
  };
}
