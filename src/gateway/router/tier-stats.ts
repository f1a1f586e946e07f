import type { Tier } from "../../protocol/gateway-config.js";
import { loadWindowMs, reservationMs, type TierLoad } from "../../protocol/reports.js";
import { sumOf } from "../../support/collections.js";
import type { GatewayMetrics } from "../metrics.js";
import type { SampleBuffer, SequenceGroup } from "./sequence-group.js";

const windowSeconds = loadWindowMs / 1000;

/** A mean over the last few seconds, kept in buckets of one second. */
class RollingMean {
  private buckets: { second: number; total: number; count: number }[] = [];

  add(now: number, total: number, count = 1): void {
    const second = Math.floor(now / 1000);
    const last = this.buckets.at(-1);
    if (last?.second === second) {
      last.total += total;
      last.count += count;
    } else {
      this.buckets = [...this.within(now), { second, total, count }];
    }
  }

  count(now: number): number {
    return sumOf(this.within(now), ({ count }) => count);
  }

  mean(now: number): number | undefined {
    const count = this.count(now);
    return count === 0 ? undefined : sumOf(this.within(now), ({ total }) => total) / count;
  }

  private within(now: number): RollingMean["buckets"] {
    return this.buckets.filter(({ second }) => second > now / 1000 - windowSeconds - 0.5);
  }
}

/** One tier's open groups, and its recent load and latency, which the policy acts on. */
export class TierStats {
  /** Oldest first. */
  readonly groups = new Set<SequenceGroup>();
  /** Checks in a row at which the tier had work and got no token, while a more urgent one did. */
  starvedChecks = 0;
  readonly hasGoal: boolean;
  private busyAt = Number.NEGATIVE_INFINITY;
  private tokensSinceCheck = 0;
  private readonly promptTokens = new RollingMean();
  private readonly outputTokens = new RollingMean();
  private readonly timeToFirstToken = new RollingMean();
  private readonly timePerToken = new RollingMean();

  constructor(
    readonly tier: Tier,
    private readonly metrics: GatewayMetrics,
  ) {
    this.hasGoal = tier.timeToFirstTokenMs !== undefined || tier.timePerTokenMs !== undefined;
  }

  /** Whether `tp` units are kept for this tier, because it has a latency goal and has traffic or just had. */
  reservesTp(now: number): boolean {
    return this.hasGoal && (this.groups.size > 0 || now - this.busyAt < reservationMs);
  }

  onArrival(group: SequenceGroup): void {
    const { length } = group.spec.promptTokenIds;
    this.groups.add(group);
    this.promptTokens.add(group.arrivedAt, length * group.sequences, group.sequences);
    this.metrics.promptTokens.inc({ tier: this.tier.name }, length);
  }

  /** This runs for every token, so it updates Prometheus only for a sample's first. */
  onTokens(group: SequenceGroup, sample: SampleBuffer, tokens: number, now: number): void {
    this.tokensSinceCheck += tokens;
    if (sample.lastTokenAt === undefined) {
      this.timeToFirstToken.add(now, now - group.arrivedAt);
      this.metrics.timeToFirstToken.observe({ tier: this.tier.name }, (now - group.arrivedAt) / 1000);
      sample.first = { at: now, tokens: sample.tokenIds.length };
    } else {
      this.timePerToken.add(now, now - sample.lastTokenAt, tokens);
    }
    sample.lastTokenAt = now;
  }

  onFinished({ tokenIds, first }: SampleBuffer, now: number): void {
    this.busyAt = now;
    this.outputTokens.add(now, tokenIds.length);
    if (!first || tokenIds.length === first.tokens) return;
    const seconds = (now - first.at) / 1000 / (tokenIds.length - first.tokens);
    this.metrics.timePerToken.observe({ tier: this.tier.name }, seconds);
  }

  /** Returns whether the tier got tokens since the last check. */
  check(moreUrgentServed: boolean): boolean {
    const served = this.tokensSinceCheck > 0;
    this.starvedChecks = !served && moreUrgentServed && this.groups.size > 0 ? this.starvedChecks + 1 : 0;
    this.metrics.outputTokens.inc({ tier: this.tier.name }, this.tokensSinceCheck);
    this.tokensSinceCheck = 0;
    return served;
  }

  load(now: number): TierLoad {
    let queued = 0;
    let heldTokens = 0;
    const active: TierLoad["active"] = {};
    for (const { attempt, sequences, heldForCp } of this.groups) {
      heldTokens = Math.max(heldTokens, heldForCp?.tokens ?? 0);
      if (attempt) active[attempt.agent.report.unit] = (active[attempt.agent.report.unit] ?? 0) + sequences;
      else queued += sequences;
    }
    return {
      tier: this.tier.name,
      queued,
      active,
      heldForCpTokens: heldTokens || undefined,
      arrivalsPerSecond: this.promptTokens.count(now) / windowSeconds,
      meanPromptTokens: this.promptTokens.mean(now),
      meanOutputTokens: this.outputTokens.mean(now),
      timeToFirstTokenMs: this.timeToFirstToken.mean(now),
      timePerTokenMs: this.timePerToken.mean(now),
    };
  }
}
