import { type Engine, RolledBack } from "../protocol/engine.js";
import type { AgentReport, SwitchPhase, SwitchProgress } from "../protocol/reports.js";
import type { Arrangement, Command, Member, SwitchPlan } from "../protocol/unit.js";
import { InputError, messageOf } from "../support/errors.js";
import { Operations } from "./operations.js";

export type AgentState = Pick<
  AgentReport,
  "phase" | "draining" | "epoch" | "arrangement" | "switch" | "failure" | "weights" | "update" | "controls"
>;

/** Turns the operator's commands, which may be stale, repeated or missing, into one engine call at a time. */
export class Lifecycle {
  private current: AgentState = { phase: "empty", draining: false, epoch: 0 };
  private target: Arrangement | undefined;
  private readonly operations = new Operations();

  constructor(
    private readonly self: Member,
    private readonly engine: Engine,
    private readonly changed: (state: AgentState) => void,
  ) {}

  get state(): AgentState {
    return this.current;
  }

  obey(command: Command): void {
    if (command.type === "load") this.load(command.to, command.calibrate);
    else if (command.type === "prepare") this.prepare(command.plan);
    else if (command.type === "commit") this.commit(command.epoch);
    else if (command.type === "abort") this.abort(command.epoch);
    else if (command.type === "drain" && this.isAmong(command.members)) this.drain();
  }

  /** A peer that commits is waiting for this agent, whether or not the operator lives to say so. */
  follow(peer: SwitchProgress | undefined): void {
    if (peer?.phase === "committing" || peer?.phase === "committed") this.commit(peer.epoch);
  }

  drain(): void {
    if (!this.current.draining) this.update({ draining: true });
  }

  /** The engine stopped serving by itself. During a load, that is news of the arrangement being replaced. */
  engineFailed(error: Error): void {
    if (this.current.phase !== "loading") this.fail(error);
  }

  stop(): Promise<void> {
    return this.operations.interrupt();
  }

  private load(to: Arrangement, calibrate: boolean): void {
    if (to.epoch <= this.current.epoch) return;
    if (!this.isAmong(to.members)) {
      this.update({ epoch: to.epoch });
      if (this.current.arrangement) this.fail(new Error(`the unit went on to epoch ${to.epoch} without this agent`));
      return;
    }
    const overtaken = this.failedSwitch("the unit was reloaded");
    this.update({ phase: "loading", epoch: to.epoch, arrangement: to, switch: overtaken, failure: undefined });
    this.operations.replace((signal) => this.engine.load(to, { calibrate }, signal), {
      done: () => this.update({ phase: "serving" }),
      failed: (error) => this.fail(error),
    });
  }

  private prepare(plan: SwitchPlan): void {
    const { epoch } = plan.to;
    if (epoch <= this.current.epoch || this.switchIs("committing")) return;
    if (!this.isAmong([...plan.from.members, ...plan.to.members])) return;
    const obstacle = this.obstacleTo(plan);
    if (obstacle) {
      this.update({ epoch, switch: { epoch, phase: "failed", error: obstacle } });
      return;
    }
    this.target = plan.to;
    this.update({ epoch, switch: { epoch, phase: "preparing" } });
    const work = async (signal: AbortSignal): Promise<void> => {
      await this.engine.abort();
      await this.engine.prepare(plan, signal);
    };
    this.operations.replace(work, {
      done: () => this.update({ switch: { epoch, phase: "prepared" } }),
      failed: (error) => this.release({ epoch, phase: "failed", error: messageOf(error) }),
    });
  }

  private obstacleTo({ from }: SwitchPlan): string | undefined {
    const { phase, arrangement } = this.current;
    const fits = this.isAmong(from.members)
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
        const stays = this.isAmong(to.members);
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
      // The `prepare` was lost. Taking its epoch keeps a late copy from starting the switch after all.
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
    this.update({ phase: "failed", arrangement: undefined, switch: this.failedSwitch(failure.message), failure });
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

  private isAmong(members: Member[]): boolean {
    return members.some(({ instance }) => instance === this.self.instance);
  }

  private update(change: Partial<AgentState>): void {
    this.current = { ...this.current, ...change };
    this.changed(this.current);
  }
}
