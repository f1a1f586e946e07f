import { keyText, type ObjectKey, type Pod } from "../../src/kube/objects.js";
import type { Cluster } from "../../src/kube/port.js";
import type { Bus } from "../../src/protocol/bus.js";
import { reportIntervalMs } from "../../src/protocol/reports.js";
import { Subjects } from "../../src/protocol/subjects.js";
import { type Clock, every } from "../../src/support/clock.js";
import { isRunning } from "../pods/health.js";
import { ControlLine } from "./control-line.js";
import { Inbox } from "./inbox.js";
import { annotations, labels, refOf, serviceOfChild } from "./names.js";

/** A longer gap between ticks means that this process was held up, and reports may be waiting unread. */
const stallMs = 2000;

/** Keeps an inbox for every service, and tells when something in one calls for a reconcile. */
export class Reports {
  private readonly inboxes = new Map<string, Inbox>();
  private readonly lines = new Map<string, ControlLine>();
  private readonly listeners = new Set<(service: ObjectKey) => void>();
  private readonly cleanups: (() => void)[];
  private tickedMs: number;

  constructor(
    cluster: Cluster,
    private readonly bus: Bus,
    private readonly clock: Clock,
  ) {
    this.tickedMs = clock.now();
    for (const { metadata } of cluster.list("MoEService")) this.open(metadata);
    this.cleanups = [
      every(clock, reportIntervalMs, () => this.tick()),
      cluster.watch("Pod", (current, previous) => this.podChanged(current, previous)),
      cluster.watch("MoEService", (current, previous) => {
        if (current && !previous) this.open(current.metadata);
        if (previous && !current) this.shut(keyText(previous.metadata));
      }),
    ];
  }

  of(service: ObjectKey): Inbox | undefined {
    return this.inboxes.get(keyText(service));
  }

  controlsOf(service: ObjectKey): ControlLine | undefined {
    return this.lines.get(keyText(service));
  }

  onChange(listener: (service: ObjectKey) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  close(): void {
    for (const cleanup of this.cleanups) cleanup();
    for (const key of this.inboxes.keys()) this.shut(key);
  }

  private open(service: ObjectKey): void {
    const ref = refOf(service);
    const changed = (): void => {
      for (const listener of this.listeners) listener(ref);
    };
    this.inboxes.set(keyText(service), new Inbox(ref, this.bus, this.clock, changed));
    this.lines.set(keyText(service), new ControlLine(new Subjects(ref), this.bus, this.clock, changed));
  }

  private shut(key: string): void {
    this.inboxes.get(key)?.close();
    this.inboxes.delete(key);
    this.lines.get(key)?.close();
    this.lines.delete(key);
  }

  private tick(): void {
    const now = this.clock.now();
    const interrupted = !this.bus.connected || now - this.tickedMs > stallMs;
    this.tickedMs = now;
    for (const [key, inbox] of this.inboxes) {
      inbox.review(interrupted);
      this.lines.get(key)?.review(inbox);
    }
  }

  private podChanged(current: Pod | undefined, previous: Pod | undefined): void {
    const service = current && serviceOfChild(current);
    const { [labels.unit]: unit, [labels.slot]: slot } = current?.metadata.labels ?? {};
    if (!current || !service || slot === undefined) return;
    const place = { unit: Number(unit), slot: Number(slot), node: current.metadata.annotations?.[annotations.node] };
    if (!previous) this.of(service)?.retire(place);
    else if (isRunning(previous) && !isRunning(current)) this.of(service)?.forget(place);
  }
}
