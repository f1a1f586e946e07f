import type { Bus } from "../protocol/bus.js";
import { initialWeights } from "../protocol/controls.js";
import type { Engine, EngineListener } from "../protocol/engine.js";
import { type GenerationRequest, leaseIntervalMs } from "../protocol/generation.js";
import { type AgentReport, reportIntervalMs } from "../protocol/reports.js";
import type { Subjects } from "../protocol/subjects.js";
import type { Member } from "../protocol/unit.js";
import { type Clock, every } from "../support/clock.js";
import type { Logger } from "../support/log.js";
import type { CheckpointLocator } from "./checkpoints.js";
import { GatewayLeases } from "./leases.js";
import { OutputPublisher } from "./output.js";
import { type AgentState, AgentStateMachine } from "./state-machine.js";
import { isStale } from "./weight-updates.js";

export interface AgentOptions {
  self: Member;
  unit: number;
  host?: string;
  createEngine(listener: EngineListener): Engine;
  checkpoints: Pick<CheckpointLocator, "locate">;
  bus: Bus;
  subjects: Subjects;
  clock: Clock;
  log: Logger;
}

/** Puts one engine on the bus: commands from the operator, work from gateways, reports to both. */
export class Agent {
  private readonly engine: Engine;
  private readonly outbox: OutputPublisher;
  private readonly lifecycle: AgentStateMachine;
  private readonly cleanups: (() => void)[];

  constructor(private readonly options: AgentOptions) {
    const { self, unit, bus, subjects, clock, checkpoints } = options;
    this.outbox = new OutputPublisher(bus, subjects);
    this.engine = options.createEngine({
      tokens: (updates) => this.outbox.tokens(updates, (this.lifecycle.state.weights ?? initialWeights).version),
      refused: (refusals) => this.outbox.refused(refusals),
      failed: (error) => this.lifecycle.engineFailed(error),
    });
    const leases = new GatewayLeases(this.engine, this.outbox, clock);
    const parts = { engine: this.engine, checkpoints, handBack: (reason: string) => leases.dropAll(reason) };
    this.lifecycle = new AgentStateMachine(self, parts, (state) => this.announce(state));
    this.cleanups = [
      bus.subscribe(subjects.commands(unit), (command) => this.lifecycle.onCommand(command)),
      bus.subscribe(subjects.agentReports(unit), (peer) => this.lifecycle.onPeerReport(peer)),
      bus.subscribe(subjects.controlNotices, ({ controls }) => this.lifecycle.onControls(controls)),
      bus.subscribe(subjects.generations(self.instance), (generation) => this.accept(generation)),
      bus.subscribe(subjects.notices, (notice) => leases.onNotice(notice)),
      every(clock, leaseIntervalMs, () => leases.expire()),
      every(clock, reportIntervalMs, () => this.publishReport()),
    ];
    this.publishReport();
  }

  /** Why this agent should get no traffic, if it should not. */
  get unreadyReason(): string | undefined {
    const { phase, draining } = this.lifecycle.state;
    if (!this.options.bus.connected) return "not connected to NATS";
    if (draining) return "draining";
    return phase === "serving" ? undefined : phase;
  }

  report(): AgentReport {
    return {
      ...this.options.self,
      unit: this.options.unit,
      host: this.options.host,
      ...this.lifecycle.state,
      capabilities: this.engine.capabilities(),
      signals: this.engine.signals(),
    };
  }

  /** Running requests are not waited for: told that this agent drains, their gateways continue them elsewhere. */
  async close(): Promise<void> {
    this.lifecycle.drain();
    for (const cleanup of this.cleanups) cleanup();
    await this.lifecycle.stop();
    await this.engine.close();
  }

  private accept(generation: GenerationRequest): void {
    const { state } = this.lifecycle;
    const vouchedFor = state.weights !== undefined && state.weights.serial === generation.unconfirmedSerial;
    const waits = (isStale(state) && !vouchedFor) || state.update?.phase === "applying";
    const reason = this.unreadyReason ?? (waits ? "waiting for the service's weights" : undefined);
    if (reason === undefined) this.engine.submit(generation);
    else this.outbox.refused([{ id: generation.id, retry: true, message: `the agent is ${reason}` }]);
  }

  private announce(state: AgentState): void {
    const level =
      state.phase === "failed" || state.switch?.phase === "failed" || state.update?.phase === "failed"
        ? "warn"
        : "info";
    this.options.log[level](state, state.failure?.message ?? state.phase);
    this.publishReport();
  }

  private publishReport(): void {
    const { bus, subjects, unit } = this.options;
    bus.publish(subjects.agentReports(unit), this.report());
  }
}
