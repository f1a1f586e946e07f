import { randomUUID } from "node:crypto";
import {
  type AbortMessage,
  type ControlOutcome,
  type ControlRequest,
  controlResendMs,
  type PauseMode,
  type ServiceControls,
} from "../protocol/controls.js";
import { type GatewayReport, reportIntervalMs, reportStaleMs } from "../protocol/reports.js";
import { Subjects } from "../protocol/subjects.js";
import { every, sleep } from "../support/clock.js";
import { sumOf } from "../support/collections.js";
import type { GatewayContext } from "./context.js";
import { HttpError } from "./errors.js";
import type { RequestRouter } from "./router/router.js";

const pollMs = 10;
const rememberedAborts = 256;
/** Longer than it takes a standby operator to take over. */
const answerTimeoutMs = 45_000;

type WeightUpdateParams = Omit<Extract<ControlRequest["change"], { type: "update" }>, "type">;

interface Wait {
  /** What the error says did not happen. */
  failure: string;
  timeoutMs: number;
  done(): boolean;
  /** Sends the request. It is called at once and then at intervals, since NATS may lose a message. */
  resend?(): void;
}

/**
 * Pauses, resumes, aborts and updates weights for the whole service, through the operator and the other gateways. A
 * call returns once every gateway has applied it.
 */
export class ServiceControl {
  private readonly subjects: Subjects;
  /** The latest report of each other gateway. */
  private readonly peers = new Map<string, { report: GatewayReport; atMs: number }>();
  private readonly outcomes = new Map<string, ControlOutcome | undefined>();
  /** How many requests each abort ended here. One that is resent must not end later requests. */
  private readonly appliedAborts = new Map<string, number>();
  /** For each abort that waits here, how many requests it ended at each gateway that has answered. */
  private readonly abortCounts = new Map<string, Map<string, number>>();
  private readonly stops: (() => void)[];
  private readonly startedAtMs: number;
  private noticedAtMs = 0;

  constructor(
    private readonly context: GatewayContext,
    private readonly router: RequestRouter,
    private readonly abortHere: (requestIds: string[]) => number,
  ) {
    const { config, bus, clock } = context;
    this.subjects = new Subjects(config.service);
    this.startedAtMs = clock.now();
    this.stops = [
      bus.subscribe(this.subjects.gatewayReports, (report) => {
        if (report.closed) this.peers.delete(report.instance);
        else if (report.instance !== router.instance) this.peers.set(report.instance, { report, atMs: clock.now() });
      }),
      bus.subscribe(this.subjects.aborts, (message) => this.onAbortMessage(message)),
      bus.subscribe(this.subjects.controlNotices, ({ controls, outcomes }) => {
        this.noticedAtMs = clock.now();
        router.applyControls(controls);
        for (const outcome of outcomes) if (this.outcomes.has(outcome.id)) this.outcomes.set(outcome.id, outcome);
      }),
    ];
  }

  get state(): ServiceControls {
    return this.router.controls;
  }

  async pause(mode: PauseMode | "abort", signal: AbortSignal): Promise<void> {
    await this.request({ type: "pause", mode: mode === "wait" ? "wait" : "keep" }, answerTimeoutMs, signal);
    if (mode === "abort") await this.abort([], signal);
    const idle = (): boolean => this.router.running === 0 && this.everyPeer(({ running }) => !running);
    const timeoutMs = this.context.config.limits.holdMs;
    await this.wait(
      { failure: "running requests did not finish", timeoutMs, done: () => !this.state.paused || idle() },
      signal,
    );
  }

  async resume(signal: AbortSignal): Promise<void> {
    await this.request({ type: "resume" }, answerTimeoutMs, signal);
  }

  /** Returns the version that now serves. */
  async update(update: WeightUpdateParams, signal: AbortSignal): Promise<string | undefined> {
    this.router.pendingWeightUpdates += 1;
    try {
      // The operator gives an update as long as a request is held, and it may have to wait for one other.
      const timeoutMs = 2 * this.context.config.limits.holdMs + answerTimeoutMs;
      const { error, permanent, version } = await this.request({ type: "update", ...update }, timeoutMs, signal);
      if (error === undefined) return version;
      const message = `${error}; the service keeps weights ${this.state.weights.version}`;
      throw permanent ? new HttpError(400, "invalid_weights", message) : new HttpError(503, "update_failed", message);
    } finally {
      this.router.pendingWeightUpdates -= 1;
    }
  }

  /** Ends the requests with these ids, or all of them, and returns how many there were. */
  async abort(requestIds: string[], signal: AbortSignal): Promise<number> {
    const id = randomUUID();
    const counts = new Map([[this.router.instance, this.abortOnce(id, requestIds)]]);
    this.abortCounts.set(id, counts);
    const resend = (): void => this.context.bus.publish(this.subjects.aborts, { type: "abort", id, requestIds });
    const done = (): boolean => this.everyPeer(({ instance }) => counts.has(instance));
    await this.wait(
      { failure: "another gateway did not answer", timeoutMs: answerTimeoutMs, done, resend },
      signal,
    ).finally(() => this.abortCounts.delete(id));
    return sumOf(counts.values(), Number);
  }

  close(): void {
    for (const stop of this.stops) stop();
  }

  private async request(
    change: ControlRequest["change"],
    timeoutMs: number,
    signal: AbortSignal,
  ): Promise<ControlOutcome> {
    const { bus, clock } = this.context;
    const id = randomUUID();
    const askedAtMs = clock.now();
    const resend = (): void => bus.publish(this.subjects.controlRequests, { id, change });
    const answered = (): boolean =>
      this.outcomes.get(id) !== undefined || clock.now() - Math.max(askedAtMs, this.noticedAtMs) > answerTimeoutMs;
    this.outcomes.set(id, undefined);
    try {
      const failure = "the operator did not answer";
      await this.wait({ failure, timeoutMs, done: answered, resend }, signal);
      const outcome = this.outcomes.get(id);
      if (!outcome) throw controlTimeout(failure, answerTimeoutMs);
      const { revision } = this.state;
      const done = (): boolean => this.everyPeer((report) => (report.revision ?? 0) >= revision);
      await this.wait({ failure: "another gateway did not follow", timeoutMs: answerTimeoutMs, done }, signal);
      return outcome;
    } finally {
      this.outcomes.delete(id);
    }
  }

  private async wait({ failure, timeoutMs, done, resend = () => {} }: Wait, signal: AbortSignal): Promise<void> {
    const { clock } = this.context;
    const deadline = clock.now() + timeoutMs;
    resend();
    const stopResending = every(clock, controlResendMs, resend);
    try {
      while (!done()) {
        if (clock.now() > deadline) throw controlTimeout(failure, timeoutMs);
        await sleep(clock, pollMs, signal);
      }
    } finally {
      stopResending();
    }
  }

  /** Whether `test` holds for every other gateway. It is false until they have all had the time to report. */
  private everyPeer(test: (report: GatewayReport) => boolean): boolean {
    const now = this.context.clock.now();
    for (const [instance, { atMs }] of this.peers) if (now - atMs > reportStaleMs) this.peers.delete(instance);
    return (
      now - this.startedAtMs >= 2 * reportIntervalMs && [...this.peers.values()].every(({ report }) => test(report))
    );
  }

  private onAbortMessage(message: AbortMessage): void {
    const { id } = message;
    if (message.type === "aborted") {
      this.abortCounts.get(id)?.set(message.gateway, message.count);
      return;
    }
    const count = this.abortOnce(id, message.requestIds);
    this.context.bus.publish(this.subjects.aborts, { type: "aborted", id, gateway: this.router.instance, count });
  }

  private abortOnce(id: string, requestIds: string[]): number {
    const count = this.appliedAborts.get(id) ?? this.abortHere(requestIds);
    this.appliedAborts.set(id, count);
    const [oldest] = this.appliedAborts.keys();
    if (oldest && this.appliedAborts.size > rememberedAborts) this.appliedAborts.delete(oldest);
    return count;
  }
}

function controlTimeout(failure: string, ms: number): HttpError {
  return new HttpError(503, "control_timeout", `${failure} within ${ms / 1000} s`);
}
