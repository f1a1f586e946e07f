import type { Received } from "../../src/policy/index.js";
import type { Bus } from "../../src/protocol/bus.js";
import { type AgentReport, type GatewayReport, type ModelReport, reportStaleMs } from "../../src/protocol/reports.js";
import { type ServiceRef, Subjects } from "../../src/protocol/subjects.js";
import type { Command } from "../../src/protocol/unit.js";
import type { Clock } from "../../src/support/clock.js";

interface Entry extends Received<AgentReport> {
  /** Its pod has been replaced, so whatever it still says is not about the slot. */
  retired: boolean;
  /** The parts of the report that a reconcile acts on. */
  gist: string;
}

interface Place {
  unit: number;
  slot: number;
  node?: string;
}

/** A pod that an earlier operator made says nothing of its node. */
export function comesFrom(report: AgentReport, { unit, slot, node }: Place): boolean {
  return report.unit === unit && report.node === slot && (!report.host || !node || report.host === node);
}

/** `warming`: the operator has not listened for long enough for silence to mean anything. */
export type Hearing = "disconnected" | "warming" | "listening";

/** One service's line to its agents and gateways: their latest reports in, commands out. */
export class Inbox {
  /** By instance, oldest first. */
  private readonly agentEntries = new Map<string, Entry>();
  private readonly gatewayEntries = new Map<string, Received<GatewayReport>>();
  private readonly subjects: Subjects;
  private readonly cleanups: (() => void)[];
  private modelReport: ModelReport | undefined;
  private sinceMs: number;
  private reviewed: Hearing = "warming";

  constructor(
    service: ServiceRef,
    private readonly bus: Bus,
    private readonly clock: Clock,
    private readonly changed: () => void,
  ) {
    this.sinceMs = clock.now();
    this.subjects = new Subjects(service);
    this.cleanups = [
      bus.subscribe(this.subjects.agentReports("*"), (report) => this.hear(report)),
      bus.subscribe(this.subjects.gatewayReports, (report) => {
        this.gatewayEntries.set(report.instance, { report, atMs: clock.now() });
      }),
      bus.subscribe(this.subjects.modelReports, (report) => {
        if (report.startedAtMs <= (this.modelReport?.startedAtMs ?? 0)) return;
        this.modelReport = report;
        changed();
      }),
    ];
  }

  get hearing(): Hearing {
    if (!this.bus.connected) return "disconnected";
    return this.clock.now() - this.sinceMs > reportStaleMs ? "listening" : "warming";
  }

  /** The agents that are known to be alive, oldest first. */
  get agents(): Received<AgentReport>[] {
    return this.bus.connected ? [...this.agentEntries.values()].filter(({ retired }) => !retired) : [];
  }

  get gateways(): Received<GatewayReport>[] {
    return [...this.gatewayEntries.values()];
  }

  get model(): ModelReport | undefined {
    return this.modelReport;
  }

  send(unit: number, command: Command): void {
    this.bus.publish(this.subjects.commands(unit), command);
  }

  /** Tells the gateways to go on holding the requests that only `cp` has room for. */
  offerCp(): void {
    this.bus.publish(this.subjects.cpOffers, {});
  }

  /** The slot has a new pod. */
  retire(place: Place): void {
    for (const entry of this.inSlot(place)) entry.retired = true;
  }

  /** The slot's process has ended. A pod's status lags, so an agent that reports again is believed. */
  forget(place: Place): void {
    for (const { report, retired } of this.inSlot(place)) if (!retired) this.agentEntries.delete(report.instance);
  }

  /** Drops old reports. After an interruption that is all of them, and the count of silence starts again. */
  review(interrupted: boolean): void {
    const now = this.clock.now();
    if (interrupted) this.sinceMs = now;
    const known = this.agentEntries.size;
    for (const [instance, { atMs, retired }] of this.agentEntries) {
      if (now - atMs > reportStaleMs || (interrupted && !retired)) this.agentEntries.delete(instance);
    }
    for (const [instance, { atMs }] of this.gatewayEntries) {
      if (now - atMs > reportStaleMs) this.gatewayEntries.delete(instance);
    }
    if (this.agentEntries.size < known || this.hearing !== this.reviewed) this.changed();
    this.reviewed = this.hearing;
  }

  close(): void {
    for (const cleanup of this.cleanups) cleanup();
  }

  private inSlot(place: Place): Entry[] {
    return [...this.agentEntries.values()].filter(({ report }) => comesFrom(report, place));
  }

  private hear(report: AgentReport): void {
    const { phase, epoch, draining, signals, capabilities } = report;
    const drained = draining && signals.running + signals.waiting === 0;
    const update = [report.update?.attempt, report.update?.phase];
    const gist = [phase, epoch, update, report.switch?.phase, draining, drained, ...capabilities.limitations].join();
    const before = this.agentEntries.get(report.instance);
    this.agentEntries.set(report.instance, { report, atMs: this.clock.now(), retired: before?.retired ?? false, gist });
    if (gist !== before?.gist) this.changed();
  }
}
