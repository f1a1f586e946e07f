import type { Layout, Strategy } from "../../protocol/unit.js";
import { duration } from "../../support/words.js";

/** Times are medians over the streams. */
export interface LayoutResult {
  layout: Layout;
  firstTokenMs: number;
  perTokenMs: number;
  /** The share of greedy tokens that match the first layout's. In narrow floats a near-tie can part two streams. */
  sameTokens: number;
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
  streams: number;
  streamsBroken: number;
  fault?: string;
}

export interface CheckReport {
  service: string;
  engine: string;
  passed: boolean;
  limitations?: string;
  layouts: LayoutResult[];
  switches: SwitchResult[];
}

function layoutLine({ layout, firstTokenMs, perTokenMs, sameTokens, fault }: LayoutResult, index: number): string {
  if (fault) return `${layout}: ${fault}`;
  const same = index > 0 ? `; ${Math.floor(100 * sameTokens)}% of greedy tokens as before` : "";
  return `${layout}: first token in ${duration(firstTokenMs)}, then one every ${duration(perTokenMs)}${same}`;
}

function switchLine(result: SwitchResult): string {
  const {
    from,
    to,
    strategy,
    seconds = 0,
    pauseMs = 0,
    longestGapMs,
    requestsMoved,
    streams,
    streamsBroken,
    fault,
  } = result;
  const title = `${from} → ${to}${strategy ? ` by ${strategy}` : ""}`;
  const traffic = `longest gap ${duration(longestGapMs)}; ${streamsBroken} of ${streams} streams broken`;
  if (!result.succeeded) return `${title} failed (${traffic}): ${fault}`;
  const figures = `took ${duration(1000 * seconds)}, paused ${duration(pauseMs)} and moved ${requestsMoved} requests`;
  return `${title} ${figures}; ${traffic}${fault ? `: ${fault}` : ""}`;
}

export function printReport({ service, engine, passed, limitations, layouts, switches }: CheckReport): void {
  for (const [index, layout] of layouts.entries()) {
    console.log(layoutLine(layout, index));
    const leaving = switches[index];
    if (leaving) console.log(switchLine(leaving));
  }
  if (limitations) console.log(`Limits: ${limitations}`);
  console.log(`${service} on ${engine} ${passed ? "passed" : "failed"}.`);
}
