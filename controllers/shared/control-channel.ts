import type { ControlsStatus } from "../../src/api/service-controls.js";
import type { Bus } from "../../src/protocol/bus.js";
import {
  type ControlNotice,
  type ControlRequest,
  controlRequestSchema,
  controlResendMs,
  initialWeights,
  type ServiceControls,
} from "../../src/protocol/controls.js";
import type { Subjects } from "../../src/protocol/subjects.js";
import type { UnitCommand } from "../../src/protocol/unit.js";
import type { Clock } from "../../src/support/clock.js";
import type { ServiceChannel } from "./service-channel.js";

/** A request that is not said again for this long has lost its client. */
const requestLifeMs = 6 * controlResendMs;
const maxRequests = 1024;

function controlsOf({ revision, paused, weights = initialWeights, update }: ControlsStatus): ServiceControls {
  return { revision, paused, weights, incomingSerial: update?.weights.serial };
}

/** An agent must know the service's weights before it takes any. */
export function withControls(command: UnitCommand, stored: ControlsStatus | undefined): UnitCommand {
  const takesWeights = command.type === "load" || command.type === "prepare";
  return takesWeights && stored ? { ...command, controls: controlsOf(stored) } : command;
}

/** Takes the requests of one service's control routes, and tells its pods what came of them. */
export class ControlChannel {
  readonly close: () => void;
  private readonly heard = new Map<string, { request: ControlRequest; atMs: number; settled: boolean }>();
  private notice: ControlNotice | undefined;

  constructor(
    private readonly subjects: Subjects,
    private readonly bus: Bus,
    private readonly clock: Clock,
    changed: () => void,
  ) {
    this.close = bus.subscribe(subjects.controlRequests, (message) => {
      // This ends up in the status, and comes from a pod.
      const request = controlRequestSchema.safeParse(message).data;
      const before = request && this.heard.get(request.id);
      if (!request || (!before && this.heard.size >= maxRequests)) return;
      this.heard.set(request.id, { request, atMs: clock.now(), settled: before?.settled ?? false });
      if (before) this.repeat();
      else changed();
    });
  }

  /** Oldest first. */
  get requests(): ControlRequest[] {
    return [...this.heard.values()].filter(({ settled }) => !settled).map(({ request }) => request);
  }

  /** Call it once `stored` is in the status. */
  tell(stored: ControlsStatus | undefined): void {
    if (!stored) return;
    for (const { id } of stored.outcomes) {
      const entry = this.heard.get(id);
      if (entry) entry.settled = true;
    }
    const before = JSON.stringify(this.notice);
    this.notice = { controls: controlsOf(stored), outcomes: stored.outcomes };
    if (JSON.stringify(this.notice) !== before) this.repeat();
  }

  review({ agents, gateways }: ServiceChannel): void {
    const revisions = [
      ...agents.map(({ report }) => report.controls?.revision ?? 0),
      ...gateways.flatMap(({ report }) => (report.closed ? [] : (report.revision ?? 0))),
    ];
    for (const [id, { atMs }] of this.heard) if (this.clock.now() - atMs > requestLifeMs) this.heard.delete(id);
    if (revisions.some((revision) => revision !== this.notice?.controls.revision)) this.repeat();
  }

  private repeat(): void {
    if (this.notice) this.bus.publish(this.subjects.controlNotices, this.notice);
  }
}
