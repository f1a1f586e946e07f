import { loadWindowMs, reservationMs, type TierLoad } from "../../protocol/reports.js";
import { at, sumOf } from "../../support/collections.js";
import type { TierGoal } from "../types.js";
import type { SimulatedScheduler, SimulatedSequence } from "./scheduler.js";
import type { SimulatedUnit } from "./unit.js";

export interface RequestLatency {
  ttftMs: number;
  tpotMs: number;
  met: boolean;
}

/** The mean of the values noted within the window. */
class WindowedMean {
  private readonly values: { atMs: number; value: number }[] = [];

  note(atMs: number, value: number): void {
    this.values.push({ atMs, value });
  }

  count(nowMs: number): number {
    const fresh = this.values.findIndex(({ atMs }) => atMs > nowMs - loadWindowMs);
    this.values.splice(0, fresh < 0 ? this.values.length : fresh);
    return this.values.length;
  }

  mean(nowMs: number): number | undefined {
    const count = this.count(nowMs);
    return count === 0 ? undefined : sumOf(this.values, ({ value }) => value) / count;
  }
}

class Tier {
  readonly queue: SimulatedSequence[] = [];
  /** Sequences before this index of the queue have been sent. */
  sent = 0;
  active = 0;
  readonly outcomes: RequestLatency[] = [];
  readonly recent = {
    prompts: new WindowedMean(),
    outputs: new WindowedMean(),
    first: new WindowedMean(),
    each: new WindowedMean(),
  };

  constructor(readonly goal: TierGoal) {}

  get hasGoal(): boolean {
    return (this.goal.timePerTokenMs ?? this.goal.timeToFirstTokenMs) !== undefined;
  }
}

/** Queues by tier, routes by the live gateway's rule, and keeps each request's latencies. */
export class SimulatedGateway {
  readonly tiers: Tier[];
  lastFinishMs = 0;
  private reservedUntilMs = Number.NEGATIVE_INFINITY;

  constructor(goals: TierGoal[]) {
    this.tiers = goals.map((goal) => new Tier(goal));
  }

  get inFlight(): number {
    return sumOf(this.tiers, (tier) => tier.queue.length - tier.sent + tier.active);
  }

  accept(sequence: SimulatedSequence): void {
    const tier = at(this.tiers, sequence.priority);
    tier.queue.push(sequence);
    tier.recent.prompts.note(sequence.request.arrivalMs, sequence.request.inputTokens);
  }

  /** Takes back a sequence whose unit has gone. */
  replay(sequence: SimulatedSequence): void {
    const tier = at(this.tiers, sequence.priority);
    tier.active -= 1;
    tier.queue.splice(tier.sent, 0, sequence);
  }

  dispatch(units: SimulatedUnit[], nowMs: number): void {
    if (this.tiers.some((tier) => tier.hasGoal && tier.active + tier.queue.length > tier.sent)) {
      this.reservedUntilMs = nowMs + reservationMs;
    }
    for (const [priority, tier] of this.tiers.entries()) {
      for (let next = tier.queue[tier.sent]; next; next = tier.queue[tier.sent]) {
        const scheduler = this.route(units, tier, priority < this.tiers.length - 1, nowMs);
        if (!scheduler) break;
        scheduler.submit(next);
        tier.sent += 1;
        tier.active += 1;
      }
    }
  }

  private route(units: SimulatedUnit[], tier: Tier, preempts: boolean, nowMs: number): SimulatedScheduler | undefined {
    const leastLoaded = (among: SimulatedUnit[]): SimulatedScheduler | undefined => {
      let best: SimulatedScheduler | undefined;
      for (const { schedulers } of among) {
        for (const one of schedulers)
          if ((!best || one.loadPerRank < best.loadPerRank) && (preempts || one.hasRoom)) best = one;
      }
      return best;
    };
    const serving = units.filter((unit) => unit.serves(nowMs));
    if (nowMs > this.reservedUntilMs) return leastLoaded(serving);
    const preferred = serving.filter(({ layout }) => (layout === "tp") === tier.hasGoal);
    return leastLoaded(preferred) ?? (tier.hasGoal || preferred.length === 0 ? leastLoaded(serving) : undefined);
  }

  started({ priority, request, firstTokenMs = 0 }: SimulatedSequence): void {
    at(this.tiers, priority).recent.first.note(firstTokenMs, firstTokenMs - request.arrivalMs);
  }

  finished({ priority, request, firstTokenMs = 0 }: SimulatedSequence, atMs: number): void {
    const tier = at(this.tiers, priority);
    const ttftMs = firstTokenMs - request.arrivalMs;
    const tpotMs = (atMs - firstTokenMs) / Math.max(1, request.outputTokens - 1);
    const { timeToFirstTokenMs = ttftMs, timePerTokenMs = tpotMs } = tier.goal;
    tier.outcomes.push({ ttftMs, tpotMs, met: ttftMs <= timeToFirstTokenMs && tpotMs <= timePerTokenMs });
    tier.recent.outputs.note(atMs, request.outputTokens);
    if (request.outputTokens > 1) tier.recent.each.note(atMs, tpotMs);
    tier.active -= 1;
    this.lastFinishMs = Math.max(this.lastFinishMs, atMs);
  }

  /** The policy only sums `active` over units, so all of it is put on the first. */
  report(nowMs: number): TierLoad[] {
    return this.tiers.map(({ goal, queue, sent, active, recent }) => ({
      tier: goal.name,
      queued: queue.length - sent,
      active: { 0: active },
      arrivalsPerSecond: (1000 * recent.prompts.count(nowMs)) / loadWindowMs,
      meanOutputTokens: recent.outputs.mean(nowMs),
      timeToFirstTokenMs: recent.first.mean(nowMs),
      timePerTokenMs: recent.each.mean(nowMs),
    }));
  }
}
