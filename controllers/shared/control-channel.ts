import type { ControlsStatus } from "../../src/api/moe-service.js";
import type { ReceivedReport } from "../../src/policy/index.js";
import type { Bus } from "../../src/protocol/bus.js";
import {
  type ControlNotice,
  type ControlRequest,
  controlRequestSchema,
  controlResendMs,
  initialWeights,
  type ServiceControls,
} from "../../src/protocol/controls.js";
import type { AgentReport, GatewayReport } from "../../src/protocol/reports.js";
import type { Subjects } from "../../src/protocol/subjects.js";
import type { Clock } from "../../src/support/clock.js";

/** A request that is not resent for this long has lost its client. */
const requestExpiryMs = 6 * controlResendMs;
const maxRequests = 1024;

export function controlsOf({ revision, paused, weights = initialWeights, update }: ControlsStatus): ServiceControls {
  return { revision, paused, weights, incomingSerial: update?.weights.serial };
}

/** Receives one service's pause, resume and weight update requests, and announces their outcomes to its pods. */
export class ControlChannel {
  readonly close: () => void;
  private readonly received = new Map<string, { request: ControlRequest; atMs: number; settled: boolean }>();
  private notice: ControlNotice | undefined;

  constructor(
    private readonly subjects: Subjects,
    private readonly bus: Bus,
    private readonly clock: Clock,
    changed: () => void,
  ) {
    this.close = bus.subscribe(subjects.controlRequests, (message) => {
      // The request is validated, because it comes from a pod and ends up in the status.
      const request = controlRequestSchema.safeParse(message).data;
      const before = request && this.received.get(request.id);
      if (!request || (!before && this.received.size >= maxRequests)) return;
      this.received.set(request.id, { request, atMs: clock.now(), settled: before?.settled ?? false });
      if (before) this.publishNotice();
      else changed();
    });
  }

  /** The requests that have no outcome yet, oldest first. */
  get requests(): ControlRequest[] {
    return [...this.received.values()].filter(({ settled }) => !settled).map(({ request }) => request);
  }

  /** Publishes the controls if they have changed. Call it only after they are stored in the status. */
  announce(stored: ControlsStatus | undefined): void {
    if (!stored) return;
    for (const { id } of stored.outcomes) {
      const entry = this.received.get(id);
      if (entry) entry.settled = true;
    }
    const before = JSON.stringify(this.notice);
    this.notice = { controls: controlsOf(stored), outcomes: stored.outcomes };
    if (JSON.stringify(this.notice) !== before) this.publishNotice();
  }

  /** Forgets abandoned requests, and repeats the notice if a pod reports another revision. */
  resync(agents: ReceivedReport<AgentReport>[], gateways: ReceivedReport<GatewayReport>[]): void {
    const revisions = [
      ...agents.map(({ report }) => report.controls?.revision ?? 0),
      ...gateways.flatMap(({ report }) => (report.closed ? [] : (report.revision ?? 0))),
    ];
    for (const [id, { atMs }] of this.received) if (this.clock.now() - atMs > requestExpiryMs) this.received.delete(id);
    if (revisions.some((revision) => revision !== this.notice?.controls.revision)) this.publishNotice();
  }

  private publishNotice(): void {
    if (this.notice) this.bus.publish(this.subjects.controlNotices, this.notice);
  }
}
