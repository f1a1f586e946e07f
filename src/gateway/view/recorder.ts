import type { Bus } from "../../protocol/bus.js";
import type { AgentReport, GatewayReport, TierLoad } from "../../protocol/reports.js";
import { type ServiceRef, Subjects } from "../../protocol/subjects.js";
import type { ServiceSummary } from "../../protocol/summary.js";
import { type Clock, every } from "../../support/clock.js";
import { sumOf } from "../../support/collections.js";
import {
  historyMs,
  type LoadPoint,
  type ModelOutline,
  pointIntervalMs,
  type TierGoals,
  type ViewState,
} from "./state.js";
import { outlineOf, unitPanelsOf } from "./units.js";

/** A process that has not reported for this long is taken off the page. */
const silenceMs = 3000;
const maxRanks = 1024;

/** Listens to a service's reports, and keeps the last quarter of an hour for the live view. */
export class ViewRecorder {
  private readonly agents = new Map<string, { report: AgentReport; atMs: number }>();
  private readonly gateways = new Map<string, { report: GatewayReport; atMs: number }>();
  private readonly samples: LoadPoint[] = [];
  private readonly subjects: Subjects;
  private readonly cleanups: (() => void)[];
  private model?: ModelOutline;
  private digest?: ServiceSummary;
  private polledMs = Number.NEGATIVE_INFINITY;
  /** The operator's last answer or, if later, when somebody began to look. It is asked only while they do. */
  private answeredMs = 0;

  constructor(
    private readonly config: { service: ServiceRef; tiers: TierGoals[] },
    private readonly bus: Bus,
    private readonly clock: Clock,
  ) {
    this.subjects = new Subjects(config.service);
    this.cleanups = [
      bus.subscribe(this.subjects.agentReports("*"), (report) => {
        this.agents.set(report.instance, { report, atMs: clock.now() });
      }),
      bus.subscribe(this.subjects.gatewayReports, (report) => {
        if (report.closed) this.gateways.delete(report.instance);
        else this.gateways.set(report.instance, { report, atMs: clock.now() });
      }),
      bus.subscribe(this.subjects.modelReports, (report) => {
        this.model = outlineOf(report.config);
      }),
      bus.subscribe(this.subjects.summaries, (digest) => {
        [this.digest, this.answeredMs] = [digest, clock.now()];
      }),
      every(clock, pointIntervalMs, () => this.record()),
    ];
    // So that the pool's shape is known even if the operator has gone by the time somebody looks.
    bus.publish(this.subjects.summaryRequests, {});
  }

  /** Answers a poll of the page. It also asks the operator for the summary that the next call will show. */
  state(sinceMs: number): ViewState {
    const nowMs = this.clock.now();
    if (nowMs - this.polledMs > silenceMs / 2) this.answeredMs = nowMs;
    this.polledMs = nowMs;
    const silent = this.bus.connected ? (nowMs - this.answeredMs > silenceMs ? "operator" : undefined) : "nats";
    this.bus.publish(this.subjects.summaryRequests, {});
    const { model, digest } = this;
    const all = unitPanelsOf(this.liveReports(this.agents), model, digest);
    let drawnRanks = 0;
    const units = all.filter(({ nodes }) => {
      const hasRoom = drawnRanks < maxRanks;
      drawnRanks += sumOf(nodes, ({ ranks }) => ranks.length);
      return hasRoom;
    });
    const samples = this.samples.filter(({ atMs }) => atMs > sinceMs);
    const { service, tiers } = this.config;
    return { service, nowMs, tiers, model, digest, silent, units, unitsLeftOut: all.length - units.length, samples };
  }

  close(): void {
    for (const cleanup of this.cleanups) cleanup();
  }

  private record(): void {
    const [agents, gateways] = [this.liveReports(this.agents), this.liveReports(this.gateways)];
    // Without NATS the load is unknown, which is not the same as none.
    if (this.bus.connected) this.samples.push(loadPointOf(this.clock.now(), this.config.tiers, agents, gateways));
    if (this.samples.length > historyMs / pointIntervalMs) this.samples.shift();
  }

  private liveReports<Report>(heard: Map<string, { report: Report; atMs: number }>): Report[] {
    for (const [instance, { atMs }] of heard) if (this.clock.now() - atMs > silenceMs) heard.delete(instance);
    return [...heard.values()].map(({ report }) => report);
  }
}

/** Sums up the reports of one moment, as a point of the page's charts. */
export function loadPointOf(
  atMs: number,
  tiers: TierGoals[],
  agents: AgentReport[],
  gateways: GatewayReport[],
): LoadPoint {
  const running: LoadPoint["running"] = {};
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
  return sumOf(Object.values(active), Number);
}

/** The mean over gateways, each weighted by its share of the traffic. */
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
