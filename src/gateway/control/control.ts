import { randomUUID } from "node:crypto";
import {
  type ControlRequest,
  type Controls,
  type Outcome,
  type PauseMode,
  requestIntervalMs,
} from "../../protocol/controls.js";
import { Subjects } from "../../protocol/subjects.js";
import { every, sleep } from "../../support/clock.js";
import { sumOf } from "../../support/collections.js";
import { ApiError } from "../api-error.js";
import type { GatewayContext } from "../context.js";
import type { Dispatcher } from "../dispatch/dispatcher.js";
import { Peers } from "./peers.js";

const pollMs = 10;
/** Longer than it takes a standby operator to take over. */
const answerMs = 45_000;

export type Update = Omit<Extract<ControlRequest["change"], { type: "update" }>, "type">;

interface Wait {
  /** What the error says did not happen. */
  failure: string;
  timeoutMs: number;
  done(): boolean;
  /** Called at once, and then at intervals. */
  say?(): void;
}

/** Carries out the control routes for the whole service. A call returns once every gateway obeys. */
export class Control {
  private readonly subjects: Subjects;
  private readonly peers: Peers;
  private readonly outcomes = new Map<string, Outcome | undefined>();
  private readonly unsubscribe: () => void;
  private noticedAtMs = 0;

  constructor(
    private readonly context: GatewayContext,
    private readonly dispatcher: Dispatcher,
    abortHere: (requestIds: string[]) => number,
  ) {
    this.subjects = new Subjects(context.config.service);
    this.peers = new Peers(context, dispatcher.instance, abortHere);
    this.unsubscribe = context.bus.subscribe(this.subjects.controlNotices, ({ controls, outcomes }) => {
      this.noticedAtMs = context.clock.now();
      dispatcher.obey(controls);
      for (const outcome of outcomes) if (this.outcomes.has(outcome.id)) this.outcomes.set(outcome.id, outcome);
    });
  }

  get state(): Controls {
    return this.dispatcher.controls;
  }

  async pause(mode: PauseMode | "abort", signal: AbortSignal): Promise<void> {
    await this.request({ type: "pause", mode: mode === "wait" ? "wait" : "keep" }, answerMs, signal);
    if (mode === "abort") await this.abort([], signal);
    const idle = (): boolean => this.dispatcher.running === 0 && this.peers.all(({ running }) => !running);
    const timeoutMs = this.context.config.limits.holdMs;
    await this.wait(
      { failure: "running requests did not finish", timeoutMs, done: () => !this.state.paused || idle() },
      signal,
    );
  }

  async resume(signal: AbortSignal): Promise<void> {
    await this.request({ type: "resume" }, answerMs, signal);
  }

  /** Returns the version that now serves. */
  async update(update: Update, signal: AbortSignal): Promise<string | undefined> {
    this.dispatcher.unitsWanted += 1;
    try {
      // The operator gives an update as long as a request is held, and it may have to wait for one other.
      const timeoutMs = 2 * this.context.config.limits.holdMs + answerMs;
      const { error, permanent, version } = await this.request({ type: "update", ...update }, timeoutMs, signal);
      if (error === undefined) return version;
      const message = `${error}; the service keeps weights ${this.state.weights.version}`;
      throw permanent ? new ApiError(400, "invalid_weights", message) : new ApiError(503, "update_failed", message);
    } finally {
      this.dispatcher.unitsWanted -= 1;
    }
  }

  /** Ends the requests with these ids, or all of them, and returns how many there were. */
  async abort(requestIds: string[], signal: AbortSignal): Promise<number> {
    const { counts, say, end } = this.peers.beginAbort(randomUUID(), requestIds);
    const done = (): boolean => this.peers.all(({ instance }) => counts.has(instance));
    await this.wait({ failure: "another gateway did not answer", timeoutMs: answerMs, done, say }, signal).finally(end);
    return sumOf(counts.values(), Number);
  }

  close(): void {
    this.unsubscribe();
    this.peers.close();
  }

  private async request(change: ControlRequest["change"], timeoutMs: number, signal: AbortSignal): Promise<Outcome> {
    const { bus, clock } = this.context;
    const id = randomUUID();
    const askedAtMs = clock.now();
    const say = (): void => bus.publish(this.subjects.controlRequests, { id, change });
    const answered = (): boolean =>
      this.outcomes.get(id) !== undefined || clock.now() - Math.max(askedAtMs, this.noticedAtMs) > answerMs;
    this.outcomes.set(id, undefined);
    try {
      const failure = "the operator did not answer";
      await this.wait({ failure, timeoutMs, done: answered, say }, signal);
      const outcome = this.outcomes.get(id);
      if (!outcome) throw overdue(failure, answerMs);
      const { revision } = this.state;
      const done = (): boolean => this.peers.all((report) => (report.revision ?? 0) >= revision);
      await this.wait({ failure: "another gateway did not follow", timeoutMs: answerMs, done }, signal);
      return outcome;
    } finally {
      this.outcomes.delete(id);
    }
  }

  private async wait({ failure, timeoutMs, done, say = () => {} }: Wait, signal: AbortSignal): Promise<void> {
    const { clock } = this.context;
    const deadline = clock.now() + timeoutMs;
    say();
    const stopSaying = every(clock, requestIntervalMs, say);
    try {
      while (!done()) {
        if (clock.now() > deadline) throw overdue(failure, timeoutMs);
        await sleep(clock, pollMs, signal);
      }
    } finally {
      stopSaying();
    }
  }
}

function overdue(failure: string, ms: number): ApiError {
  return new ApiError(503, "control_timeout", `${failure} within ${ms / 1000} s`);
}
