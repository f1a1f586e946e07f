import {
  initialWeights,
  type WeightsRef,
  type WeightUpdateAttempt,
  type WeightUpdateProgress,
} from "../protocol/controls.js";
import { type Engine, RolledBack } from "../protocol/engine.js";
import type { AgentReport } from "../protocol/reports.js";
import { InputError, messageOf } from "../support/errors.js";
import type { CheckpointLocator } from "./checkpoints.js";
import type { SerialOperations } from "./operations.js";

type State = Pick<AgentReport, "phase" | "arrangement" | "switch" | "weights" | "update" | "controls">;

export interface AgentDependencies {
  engine: Engine;
  checkpoints: Pick<CheckpointLocator, "locate">;
  /** Gives every sample back to its gateway. */
  handBack(reason: string): void;
}

interface StateOwner {
  operations: SerialOperations;
  state(): State;
  change(change: Partial<State>): void;
  fail(error: unknown): void;
}

/** Whether an agent holds other weights than its service's, and so must make no token. */
export function isStale({ weights = initialWeights, controls }: State): boolean {
  return weights.serial !== (controls?.weights ?? initialWeights).serial;
}

/** The part of an agent's lifecycle that changes its weights. */
export class UpdateStateMachine {
  private staged: WeightsRef | undefined;

  constructor(
    private readonly dependencies: AgentDependencies,
    private readonly owner: StateOwner,
  ) {}

  get applying(): boolean {
    return this.owner.state().update?.phase === "applying";
  }

  stage(weights: WeightsRef, { epoch, attempt }: WeightUpdateAttempt): void {
    const { phase, arrangement, update: last, switch: progress } = this.owner.state();
    const switching = ["preparing", "prepared", "committing"].includes(progress?.phase ?? "");
    if (phase !== "serving" || arrangement?.epoch !== epoch || switching || this.applying) return;
    if (last?.epoch === epoch && last.attempt >= attempt) return;
    const update = { epoch, attempt, serial: weights.serial };
    this.staged = weights;
    this.owner.change({ update: { ...update, phase: "staging" } });
    const work = async (signal: AbortSignal): Promise<void> => {
      await this.dependencies.engine.abort();
      await this.dependencies.engine.updater.discard();
      await this.dependencies.engine.updater.stage(
        await this.dependencies.checkpoints.locate(weights),
        { epoch, attempt },
        signal,
      );
    };
    this.owner.operations.replace(work, {
      done: () => this.owner.change({ update: { ...update, phase: "staged" } }),
      failed: (error) => this.release(failed(update, error)),
    });
  }

  apply(wanted: WeightUpdateAttempt): void {
    const update = this.find(wanted, "staged");
    if (!update) return;
    this.owner.change({ update: { ...update, phase: "applying" } });
    this.dependencies.handBack("the weights are being updated");
    this.owner.operations.replace((signal) => this.dependencies.engine.updater.apply(signal), {
      done: () => this.owner.change({ weights: this.staged, update: { ...update, phase: "applied" } }),
      failed: (error) => (error instanceof RolledBack ? this.release(failed(update, error)) : this.owner.fail(error)),
    });
  }

  discard(wanted: WeightUpdateAttempt): void {
    const update = this.find(wanted, "staging", "staged");
    if (update) this.release({ ...update, phase: "discarded" });
  }

  /** A peer that applies is waiting for this agent, whether or not the operator lives to say so. */
  onPeerProgress(peer: WeightUpdateProgress | undefined): void {
    if (peer?.phase === "applying" || peer?.phase === "applied") this.apply(peer);
  }

  /** The last update, marked failed if it had not ended. */
  interrupted(cause: string): WeightUpdateProgress | undefined {
    const { update } = this.owner.state();
    return update && this.find(update, "staging", "staged", "applying") ? failed(update, cause) : update;
  }

  private find(
    { epoch, attempt }: WeightUpdateAttempt,
    ...phases: WeightUpdateProgress["phase"][]
  ): WeightUpdateProgress | undefined {
    const { update } = this.owner.state();
    return update?.epoch === epoch && update.attempt === attempt && phases.includes(update.phase) ? update : undefined;
  }

  private release(update: WeightUpdateProgress): void {
    this.owner.change({ update });
    this.owner.operations.replace(() => this.dependencies.engine.updater.discard(), {
      done: () => undefined,
      failed: (error) => this.owner.fail(error),
    });
  }
}

function failed(update: Omit<WeightUpdateProgress, "phase">, error: unknown): WeightUpdateProgress {
  return { ...update, phase: "failed", failure: { message: messageOf(error), permanent: error instanceof InputError } };
}
