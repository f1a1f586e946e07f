import type { Layout, Strategy } from "../../protocol/unit.js";
import { count, duration } from "../../support/words.js";
import { cost } from "../view/words.js";
import type { CrossingResult } from "./compare.js";

/** Times are medians over the streams. */
export interface LayoutResult {
  layout: Layout;
  firstTokenMs: number;
  perTokenMs: number;
  /** The share of greedy tokens that match the first layout's. In narrow floats a near-tie can part two streams. */
  sameTokens: number;
  /** The mean change in the likeliest tokens' logprobs from the first layout's, while the streams had not parted. */
  logprobDeviation: number;
  fault?: string;
}

export interface SwitchResult {
  from: Layout;
  to: Layout;
  strategy?: Strategy;
  succeeded: boolean;
  seconds?: number;
  /** As the agents measured it, until the new layout could take requests. */
  pauseMs?: number;
  /** As a client saw it, so with the prefill of the replayed requests. */
  longestGapMs: number;
  requestsMoved?: number;
  bytesMoved?: number;
  tokensRecomputed?: number;
  fallbackReason?: string;
  /** How the streams that were in flight compare with undisturbed ones. */
  crossing?: CrossingResult;
  streams: number;
  streamsBroken: number;
  fault?: string;
}

export interface Measurements {
  /** In the order of the check, so each switch leaves the layout of the same index. */
  layouts: LayoutResult[];
  switches: SwitchResult[];
}

export interface CheckReport extends Measurements {
  service: string;
  engine: string;
  passed: boolean;
  limitations?: string;
  /** Each reason why it failed. */
  findings: string[];
}

function layoutLine(result: LayoutResult, index: number): string {
  const { layout, firstTokenMs, perTokenMs, sameTokens, logprobDeviation, fault } = result;
  if (fault) return `${layout}: ${fault}`;
  const same = `; ${Math.floor(100 * sameTokens)}% of greedy tokens as before, logprobs ${logprobDeviation.toFixed(3)} apart`;
  return `${layout}: first token in ${duration(firstTokenMs)}, then one every ${duration(perTokenMs)}${index > 0 ? same : ""}`;
}

function titleOf({ from, to, strategy }: SwitchResult): string {
  return `${from} → ${to}${strategy ? ` by ${strategy}` : ""}`;
}

function switchLines(result: SwitchResult): string[] {
  const { seconds = 0, longestGapMs, streams, streamsBroken, crossing, fault } = result;
  const traffic = `longest gap ${duration(longestGapMs)}; ${streamsBroken} of ${streams} streams broken`;
  if (!result.succeeded) return [`${titleOf(result)} failed (${traffic}): ${fault}`];
  return [
    `${titleOf(result)} took ${duration(1000 * seconds)}, ${cost(result)}; ${traffic}`,
    ...(crossing ? [`  ${crossingLine(crossing)}`] : []),
    ...(fault ? [`  ${fault}`] : []),
  ];
}

function crossingLine({ crossed, compared, differing, logprobDeviation, tolerance }: CrossingResult): string {
  const logprobs = `logprobs at most ${logprobDeviation.toFixed(3)} apart, with a tolerance of ${tolerance.toFixed(3)}`;
  return `${count(crossed, "stream")} crossed; ${differing} of ${compared} compared differ${compared > 0 ? `; ${logprobs}` : ""}`;
}

export function measurementLines({ layouts, switches }: Measurements): string[] {
  return layouts.flatMap((layout, index) => {
    const leaving = switches[index];
    return [layoutLine(layout, index), ...(leaving ? switchLines(leaving) : [])];
  });
}

export function findingsOf({ layouts, switches }: Measurements): string[] {
  return [
    ...switches.flatMap((one) => (one.fault || !one.succeeded ? `${titleOf(one)}: ${one.fault ?? "it failed"}` : [])),
    ...layouts.flatMap(({ layout, fault }) => (fault ? `${layout}: ${fault}` : [])),
  ];
}

export function printReport(report: CheckReport): void {
  const { service, engine, passed, limitations } = report;
  for (const line of measurementLines(report)) console.log(line);
  if (limitations) console.log(`Limits: ${limitations}`);
  console.log(`${service} on ${engine} ${passed ? "passed" : "failed"}.`);
}
