import { EventEmitter } from "node:events";
import type { KubeClient } from "../../src/kube/client.js";
import { keyString, type ObjectKey, type Pod } from "../../src/kube/objects.js";
import { isRunning } from "../../src/kube/pod-status.js";
import type { ReceivedReport } from "../../src/policy/index.js";
import type { Bus } from "../../src/protocol/bus.js";
import {
  type AgentReport,
  type GatewayReport,
  type ModelReport,
  reportIntervalMs,
  reportStaleMs,
} from "../../src/protocol/reports.js";
import { type ServiceRef, Subjects } from "../../src/protocol/subjects.js";
import type { UnitCommand } from "../../src/protocol/unit.js";
import { type Clock, every } from "../../src/support/clock.js";
import { ControlChannel, controlsOf } from "./control-channel.js";
import { type AgentPlace, annotations, labels, refOf, serviceOfChild } from "./names.js";
import { serveSummaries } from "./summary.js";

interface Entry extends ReceivedReport<AgentReport> {
  /** Whether the agent's pod has been replaced. Any later report from it is ignored. */
  retired: boolean;
  /** The parts of the report that a reconcile acts on. */
  fingerprint: string;
}

/** Whether a report comes from the agent in this place. Pods made by an older operator do not report their host. */
export function isReportOf(report: AgentReport, { unit, slot, node }: AgentPlace): boolean {
  return report.unit === unit && report.node === slot && (!report.host || !node || report.host === node);
}

/** While it is `warming`, the operator has not listened for long enough to take a silent agent for lost. */
type ListenState = "disconnected" | "warming" | "listening";

/** The operator's NATS traffic with one service. It caches the pods' latest reports, and sends commands to agents. */
class ServiceChannel {
  readonly controls: ControlChannel;
  model: ModelReport | undefined;
  /** The latest report of each agent process, oldest process first. */
  private readonly agentEntries = new Map<string, Entry>();
  private readonly gatewayEntries = new Map<string, ReceivedReport<GatewayReport>>();
  private readonly subjects: Subjects;
  private readonly cleanups: (() => void)[];
  private sinceMs: number;
  private lastState: ListenState = "warming";

  constructor(
    private readonly service: ServiceRef,
    private readonly client: KubeClient,
    private readonly bus: Bus,
    private readonly clock: Clock,
    private readonly changed: () => void,
  ) {
    this.sinceMs = clock.now();
    this.subjects = new Subjects(service);
    this.controls = new ControlChannel(this.subjects, bus, clock, changed);
    this.cleanups = [
      this.controls.close,
      serveSummaries(client, bus, clock, service),
      bus.subscribe(this.subjects.agentReports("*"), (report) => this.receive(report)),
      bus.subscribe(this.subjects.gatewayReports, (report) => {
        this.gatewayEntries.set(report.instance, { report, atMs: clock.now() });
      }),
      bus.subscribe(this.subjects.modelReports, (report) => {
        if (report.startedAtMs <= (this.model?.startedAtMs ?? 0)) return;
        this.model = report;
        changed();
      }),
    ];
  }

  get listenState(): ListenState {
    if (!this.bus.connected) return "disconnected";
    return this.clock.now() - this.sinceMs > reportStaleMs ? "listening" : "warming";
  }

  /** The agents that are known to be alive, oldest first. */
  get agents(): ReceivedReport<AgentReport>[] {
    return this.bus.connected ? [...this.agentEntries.values()].filter(({ retired }) => !retired) : [];
  }

  get gateways(): ReceivedReport<GatewayReport>[] {
    return [...this.gatewayEntries.values()];
  }

  /** `load` and `prepare` carry the stored controls, since an agent must know which weights the service serves. */
  send(unit: number, command: UnitCommand): void {
    const loadsWeights = command.type === "load" || command.type === "prepare";
    const stored = loadsWeights && this.client.get("MoEService", this.service)?.status?.controls;
    this.bus.publish(this.subjects.commands(unit), stored ? { ...command, controls: controlsOf(stored) } : command);
  }

  /** Tells the gateways to go on holding the requests that only `cp` has room for. */
  offerCp(): void {
    this.bus.publish(this.subjects.cpOffers, {});
  }

  /** Ignores the agents known in this place from now on, because it has a new pod. */
  retire(place: AgentPlace): void {
    for (const entry of this.inSlot(place)) entry.retired = true;
  }

  /** Drops the report of a process that has ended. A pod's status lags, so an agent that reports again is believed. */
  forget(place: AgentPlace): void {
    for (const { report, retired } of this.inSlot(place)) if (!retired) this.agentEntries.delete(report.instance);
  }

  /** Drops stale reports. After an interruption it drops them all, and the channel is `warming` again. */
  expire(interrupted: boolean): void {
    const now = this.clock.now();
    if (interrupted) this.sinceMs = now;
    const known = this.agentEntries.size;
    for (const [instance, { atMs, retired }] of this.agentEntries) {
      if (now - atMs > reportStaleMs || (interrupted && !retired)) this.agentEntries.delete(instance);
    }
    for (const [instance, { atMs }] of this.gatewayEntries) {
      if (now - atMs > reportStaleMs) this.gatewayEntries.delete(instance);
    }
    if (this.agentEntries.size < known || this.listenState !== this.lastState) this.changed();
    this.lastState = this.listenState;
    this.controls.resync(this.agents, this.gateways);
  }

  close(): void {
    for (const cleanup of this.cleanups) cleanup();
  }

  private inSlot(place: AgentPlace): Entry[] {
    return [...this.agentEntries.values()].filter(({ report }) => isReportOf(report, place));
  }

  private receive(report: AgentReport): void {
    const { phase, epoch, draining, signals, capabilities } = report;
    const drained = draining && signals.running + signals.waiting === 0;
    const update = [report.update?.attempt, report.update?.phase];
    const state = [phase, epoch, update, report.switch?.phase, draining, drained];
    const fingerprint = [...state, ...capabilities.limitations].join();
    const before = this.agentEntries.get(report.instance);
    this.agentEntries.set(report.instance, {
      report,
      atMs: this.clock.now(),
      retired: before?.retired ?? false,
      fingerprint,
    });
    if (fingerprint !== before?.fingerprint) this.changed();
  }
}

/** A longer gap between ticks means that this process was held up, and reports may be waiting unread. */
const stallMs = 2000;

/** Keeps a channel open for every service, and emits `change` when a report calls for a reconcile. */
export class ServiceChannels extends EventEmitter<{ change: [service: ObjectKey] }> {
  private readonly channels = new Map<string, ServiceChannel>();
  private readonly cleanups: (() => void)[];
  private tickedMs: number;

  constructor(
    private readonly client: KubeClient,
    private readonly bus: Bus,
    private readonly clock: Clock,
  ) {
    super();
    this.tickedMs = clock.now();
    for (const { metadata } of client.list("MoEService")) this.open(metadata);
    this.cleanups = [
      every(clock, reportIntervalMs, () => this.tick()),
      client.watch("Pod", (current, previous) => this.podChanged(current, previous)),
      client.watch("MoEService", (current, previous) => {
        if (current && !previous) this.open(current.metadata);
        if (previous && !current) this.remove(keyString(previous.metadata));
      }),
    ];
  }

  of(service: ObjectKey): ServiceChannel | undefined {
    return this.channels.get(keyString(service));
  }

  close(): void {
    for (const cleanup of this.cleanups) cleanup();
    for (const key of this.channels.keys()) this.remove(key);
  }

  private open(service: ObjectKey): void {
    const ref = refOf(service);
    const changed = (): void => void this.emit("change", ref);
    this.channels.set(keyString(service), new ServiceChannel(ref, this.client, this.bus, this.clock, changed));
  }

  private remove(key: string): void {
    this.channels.get(key)?.close();
    this.channels.delete(key);
  }

  private tick(): void {
    const now = this.clock.now();
    const interrupted = !this.bus.connected || now - this.tickedMs > stallMs;
    this.tickedMs = now;
    for (const channel of this.channels.values()) channel.expire(interrupted);
  }

  private podChanged(current: Pod | undefined, previous: Pod | undefined): void {
    const service = current && serviceOfChild(current);
    const { [labels.unit]: unit, [labels.slot]: slot } = current?.metadata.labels ?? {};
    if (!current || !service || slot === undefined) return;
    const place = {
      unit: Number(unit),
      slot: Number(slot),
      node: current.metadata.annotations?.[annotations.node] ?? "",
    };
    if (!previous) this.of(service)?.retire(place);
    else if (isRunning(previous) && !isRunning(current)) this.of(service)?.forget(place);
  }
}
