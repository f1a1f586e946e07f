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

/** Connects one engine to NATS. It takes commands from the operator and requests from gateways, and reports to both. */
export class Agent {
  private readonly engine: Engine;
  private readonly output: OutputPublisher;
  private readonly machine: AgentStateMachine;
  private readonly cleanups: (() => void)[];

  constructor(private readonly options: AgentOptions) {
    const { self, unit, bus, subjects, clock, checkpoints } = options;
    this.output = new OutputPublisher(bus, subjects);
    this.engine = options.createEngine({
      tokens: (updates) => this.output.tokens(updates, (this.machine.state.weights ?? initialWeights).version),
      refused: (refusals) => this.output.refused(refusals),
      failed: (error) => this.machine.engineFailed(error),
    });
    const leases = new GatewayLeases(this.engine, this.output, clock);
    const dependencies = { engine: this.engine, checkpoints, handBack: (reason: string) => leases.dropAll(reason) };
    this.machine = new AgentStateMachine(self, dependencies, (state) => this.announce(state));
    this.cleanups = [
      bus.subscribe(subjects.commands(unit), (command) => this.machine.onCommand(command)),
      bus.subscribe(subjects.agentReports(unit), (peer) => this.machine.onPeerReport(peer)),
      bus.subscribe(subjects.controlNotices, ({ controls }) => this.machine.onControls(controls)),
      bus.subscribe(subjects.generations(self.instance), (generation) => this.accept(generation)),
      bus.subscribe(subjects.notices, (notice) => leases.onNotice(notice)),
      every(clock, leaseIntervalMs, () => leases.expire()),
      every(clock, reportIntervalMs, () => this.publishReport()),
    ];
    this.publishReport();
  }

  /** Why this agent should get no traffic, if it should not. */
  get unreadyReason(): string | undefined {
    const { phase, draining } = this.machine.state;
    if (!this.options.bus.connected) return "not connected to NATS";
    if (draining) return "draining";
    return phase === "serving" ? undefined : phase;
  }

  report(): AgentReport {
    return {
      ...this.options.self,
      unit: this.options.unit,
      host: this.options.host,
      ...this.machine.state,
      capabilities: this.engine.capabilities(),
      signals: this.engine.signals(),
    };
  }

  /** Does not wait for running requests. Their gateways see that this agent drains, and continue them elsewhere. */
  async close(): Promise<void> {
    this.machine.drain();
    for (const cleanup of this.cleanups) cleanup();
    await this.machine.stop();
    await this.engine.close();
  }

  private accept(generation: GenerationRequest): void {
    const { state } = this.machine;
    const vouchedFor = state.weights !== undefined && state.weights.serial === generation.unconfirmedSerial;
    const waits = (isStale(state) && !vouchedFor) || state.update?.phase === "applying";
    const reason = this.unreadyReason ?? (waits ? "waiting for the service's weights" : undefined);
    if (reason === undefined) this.engine.submit(generation);
    else this.output.refused([{ id: generation.id, retry: true, message: `the agent is ${reason}` }]);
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
