import type { AbortMessage } from "../../protocol/controls.js";
import { type GatewayReport, reportIntervalMs, reportStaleMs } from "../../protocol/reports.js";
import { Subjects } from "../../protocol/subjects.js";
import type { GatewayContext } from "../context.js";

const rememberedAborts = 256;

/** The service's other gateways, as their reports show them, and the aborts that pass between them. */
export class Peers {
  private readonly subjects: Subjects;
  private readonly heard = new Map<string, { report: GatewayReport; atMs: number }>();
  /** How many requests each abort ended here. One that is said again must not end later requests. */
  private readonly obeyed = new Map<string, number>();
  private readonly answers = new Map<string, Map<string, number>>();
  private readonly startedAtMs: number;
  private readonly stops: (() => void)[];

  constructor(
    private readonly context: GatewayContext,
    private readonly self: string,
    private readonly abortHere: (requestIds: string[]) => number,
  ) {
    const { config, bus, clock } = context;
    this.subjects = new Subjects(config.service);
    this.startedAtMs = clock.now();
    this.stops = [
      bus.subscribe(this.subjects.gatewayReports, (report) => {
        if (report.closed) this.heard.delete(report.instance);
        else if (report.instance !== self) this.heard.set(report.instance, { report, atMs: clock.now() });
      }),
      bus.subscribe(this.subjects.aborts, (message) => this.hear(message)),
    ];
  }

  /** Whether `test` holds for every other gateway. It is false until they have all had the time to report. */
  all(test: (report: GatewayReport) => boolean): boolean {
    const now = this.context.clock.now();
    for (const [instance, { atMs }] of this.heard) if (now - atMs > reportStaleMs) this.heard.delete(instance);
    return (
      now - this.startedAtMs >= 2 * reportIntervalMs && [...this.heard.values()].every(({ report }) => test(report))
    );
  }

  /** Ends requests here, and returns the means to have the others do so. `counts` has their answers, by gateway. */
  beginAbort(id: string, requestIds: string[]): { counts: Map<string, number>; say(): void; end(): void } {
    const counts = new Map([[this.self, this.obey(id, requestIds)]]);
    this.answers.set(id, counts);
    return {
      counts,
      say: () => this.context.bus.publish(this.subjects.aborts, { type: "abort", id, requestIds }),
      end: () => this.answers.delete(id),
    };
  }

  close(): void {
    for (const stop of this.stops) stop();
  }

  private hear(message: AbortMessage): void {
    const { id } = message;
    if (message.type === "aborted") {
      this.answers.get(id)?.set(message.gateway, message.count);
      return;
    }
    const count = this.obey(id, message.requestIds);
    this.context.bus.publish(this.subjects.aborts, { type: "aborted", id, gateway: this.self, count });
  }

  private obey(id: string, requestIds: string[]): number {
    const count = this.obeyed.get(id) ?? this.abortHere(requestIds);
    this.obeyed.set(id, count);
    const [oldest] = this.obeyed.keys();
    if (oldest && this.obeyed.size > rememberedAborts) this.obeyed.delete(oldest);
    return count;
  }
}
