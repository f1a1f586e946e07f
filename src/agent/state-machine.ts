import { initialWeights, type ServiceControls, type WeightsRef } from "../protocol/controls.js";
import { type Engine, RolledBack } from "../protocol/engine.js";
import type { AgentReport, SwitchPhase, SwitchProgress } from "../protocol/reports.js";
import {
  type Arrangement,
  isMemberOf,
  type Member,
  participantsOf,
  type SwitchPlan,
  type UnitCommand,
} from "../protocol/unit.js";
import { InputError, messageOf } from "../support/errors.js";
import { SerialOperations } from "./operations.js";
import { type AgentDependencies, isStale, UpdateStateMachine } from "./weight-updates.js";

export type AgentState = Pick<
  AgentReport,
  "phase" | "draining" | "epoch" | "arrangement" | "switch" | "failure" | "weights" | "update" | "controls"
>;

/** Turns the operator's commands, which may be stale, repeated or missing, into one engine call at a time. */
export class AgentStateMachine {
  private current: AgentState = { phase: "empty", draining: false, epoch: 0 };
  private target: Arrangement | undefined;
  private readonly operations = new SerialOperations();
  private readonly engine: Engine;
  private readonly updates: UpdateStateMachine;
  /** The serial number of weights that the engine failed to load, so that it does not try them again. */
  private unloadable: number | undefined;

  constructor(
    private readonly self: Member,
    private readonly dependencies: AgentDependencies,
    private readonly changed: (state: AgentState) => void,
  ) {
    this.engine = dependencies.engine;
    this.updates = new UpdateStateMachine(dependencies, {
      operations: this.operations,
      state: () => this.current,
      change: (change) => this.update(change),
      fail: (error) => this.fail(error),
    });
  }

  get state(): AgentState {
    return this.current;
  }

  onCommand(command: UnitCommand): void {
    if ("controls" in command && command.controls) this.onControls(command.controls);
    if (command.type === "load") this.load(command.to, command.calibrate);
    else if (command.type === "prepare") this.prepare(command.plan);
    else if (command.type === "commit") this.commit(command.epoch);
    else if (command.type === "abort") this.abort(command.epoch);
    else if (command.type === "stage") this.updates.stage(command.weights, command);
    else if (command.type === "apply") this.updates.apply(command);
    else if (command.type === "discard") this.updates.discard(command);
    else if (command.type === "drain" && isMemberOf(command, this.self)) this.drain();
  }

  onControls(controls: ServiceControls): void {
    if (controls.revision === this.current.controls?.revision) return;
    this.update({ controls });
    if (isStale(this.current)) this.dependencies.handBack("the service has other weights now");
  }

  /** Commits when a peer reports that it commits. That peer waits for this agent, even if the operator has died. */
  onPeerReport({ switch: peer, update }: AgentReport): void {
    this.updates.onPeerProgress(update);
    if (peer?.phase === "committing" || peer?.phase === "committed") this.commit(peer.epoch);
  }

  drain(): void {
    if (!this.current.draining) this.update({ draining: true });
  }

  /**
   * Handles an engine that has stopped serving. During a load, the failure is the old arrangement's, and is ignored.
   */
  engineFailed(error: Error): void {
    if (this.current.phase !== "loading") this.fail(error);
  }

  stop(): Promise<void> {
    return this.operations.interrupt();
  }

  private load(to: Arrangement, calibrate: boolean): void {
    if (to.epoch <= this.current.epoch) return;
    if (!isMemberOf(to, this.self)) {
      this.update({ epoch: to.epoch });
      if (this.current.arrangement) this.fail(new Error(`the unit went on to epoch ${to.epoch} without this agent`));
      return;
    }
    const interrupted = this.failedSwitch("the unit was reloaded");
    const update = this.updates.interrupted("the unit was reloaded");
    this.update({
      phase: "loading",
      epoch: to.epoch,
      arrangement: to,
      switch: interrupted,
      update,
      failure: undefined,
    });
    this.operations.replace((signal) => this.loadWeights(to, calibrate, signal), {
      done: (weights) => this.update({ phase: "serving", weights }),
      failed: (error) => this.fail(error),
    });
  }

  /**
   * An agent that cannot read the service's current weights loads the spec's instead. It generates nothing with them,
   * but it can then take an update from a trainer's memory or from another folder.
   */
  private async loadWeights(to: Arrangement, calibrate: boolean, signal: AbortSignal): Promise<WeightsRef | undefined> {
    const wanted = this.current.controls?.weights;
    const readable = wanted?.path !== undefined && wanted.serial !== this.unloadable;
    const weights = readable ? await this.dependencies.checkpoints.locate(wanted).catch(() => undefined) : undefined;
    try {
      await this.engine.load(to, { calibrate, weights }, signal);
      return weights;
    } catch (error) {
      if (!weights || !(error instanceof InputError)) throw error;
      this.unloadable = weights.serial;
      throw new Error(error.message);
    }
  }

  private prepare(plan: SwitchPlan): void {
    const { epoch } = plan.to;
    if (epoch <= this.current.epoch || this.switchIs("committing") || this.updates.applying) return;
    if (!isMemberOf({ members: participantsOf(plan) }, this.self)) return;
    const obstacle = this.obstacleTo(plan);
    if (obstacle) {
      this.update({ epoch, switch: { epoch, phase: "failed", error: obstacle } });
      return;
    }
    this.target = plan.to;
    const joins = !isMemberOf(plan.from, this.self);
    const weights = joins ? this.current.controls?.weights : this.current.weights;
    const update = this.updates.interrupted("the unit began a switch");
    this.update({ epoch, switch: { epoch, phase: "preparing" }, weights, update });
    const work = async (signal: AbortSignal): Promise<void> => {
      await this.engine.abort();
      await this.engine.updater.discard();
      await this.engine.prepare(
        plan,
        signal,
        joins ? await this.dependencies.checkpoints.locate(weights ?? initialWeights) : undefined,
      );
    };
    this.operations.replace(work, {
      done: () => this.update({ switch: { epoch, phase: "prepared" } }),
      failed: (error) => this.release({ epoch, phase: "failed", error: messageOf(error) }),
    });
  }

  private obstacleTo({ from }: SwitchPlan): string | undefined {
    const { phase, arrangement } = this.current;
    const fits = isMemberOf(from, this.self)
      ? phase === "serving" && arrangement?.epoch === from.epoch
      : arrangement === undefined;
    if (fits) return undefined;
    const now = arrangement ? `${phase} epoch ${arrangement.epoch}` : phase;
    return `node ${this.self.node} is ${now}, and cannot switch from epoch ${from.epoch}`;
  }

  private commit(epoch: number): void {
    const to = this.target;
    if (to?.epoch !== epoch || !this.switchIs("prepared")) return;
    this.update({ switch: { epoch, phase: "committing" } });
    this.operations.replace((signal) => this.engine.commit(signal), {
      done: (figures) => {
        const stays = isMemberOf(to, this.self);
        this.update({
          phase: stays ? "serving" : "empty",
          arrangement: stays ? to : undefined,
          switch: { epoch, phase: "committed", figures },
          failure: undefined,
        });
      },
      failed: (error) => {
        if (error instanceof RolledBack) this.release({ epoch, phase: "failed", error: error.message });
        else this.fail(error);
      },
    });
  }

  private abort(epoch: number): void {
    if (this.switchIs("committing")) return;
    const pending = this.switchIs("preparing", "prepared");
    if (pending && epoch >= this.current.epoch) {
      this.release({ epoch, phase: "aborted" });
    } else if (epoch > this.current.epoch) {
      // The `prepare` was lost. Moving to its epoch keeps a late copy of it from starting the switch.
      this.update({ epoch, switch: { epoch, phase: "aborted" } });
    }
  }

  private release(ended: SwitchProgress): void {
    this.update({ epoch: ended.epoch, switch: ended });
    this.operations.replace(() => this.engine.abort(), { done: () => undefined, failed: (error) => this.fail(error) });
  }

  private fail(error: unknown): void {
    void this.operations.interrupt();
    const failure = { message: messageOf(error), permanent: error instanceof InputError };
    const interrupted = {
      switch: this.failedSwitch(failure.message),
      update: this.updates.interrupted(failure.message),
    };
    this.update({ phase: "failed", arrangement: undefined, ...interrupted, failure });
  }

  /** The last switch, marked failed if it had not ended. */
  private failedSwitch(error: string): SwitchProgress | undefined {
    const last = this.current.switch;
    const unfinished = last && this.switchIs("preparing", "prepared", "committing");
    return unfinished ? { epoch: last.epoch, phase: "failed", error } : last;
  }

  private switchIs(...phases: SwitchPhase[]): boolean {
    return phases.some((phase) => phase === this.current.switch?.phase);
  }

  private update(change: Partial<AgentState>): void {
    this.current = { ...this.current, ...change };
    this.changed(this.current);
  }
}
