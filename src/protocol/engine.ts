import type { WeightsRef, WeightUpdateAttempt } from "./controls.js";
import type { GenerationId, GenerationRequest, Refusal, SampleUpdate } from "./generation.js";
import type { EngineCapabilities, EngineSignals, SwitchStats } from "./reports.js";
import type { Arrangement, SwitchPlan } from "./unit.js";

export interface HeldSample {
  id: GenerationId;
  sample: number;
  /** Output tokens so far. */
  tokens: number;
}

/** A sample's new tokens. No sample outlives the weights that it started on, so the agent adds their version. */
export type EngineUpdate = Omit<SampleUpdate, "weightVersion">;

/**
 * Gives a serving engine other weights. Every member of the unit gets the same calls, never during a switch, and one
 * at a time as for `Engine`. A `path` is absolute, and its config.json describes the model that serves.
 */
export interface WeightUpdater {
  /** Does all the work that is possible while the old weights serve. Whether it succeeds or not, they keep serving. */
  stage(weights: WeightsRef, attempt: WeightUpdateAttempt, signal: AbortSignal): Promise<void>;
  /**
   * Puts the staged weights in place and forgets every cached prefix. The engine holds no sequence, and gets none
   * meanwhile. Rejects with `RolledBack` if the old weights serve again. After any other error it needs a `load`.
   */
  apply(signal: AbortSignal): Promise<void>;
  /** Frees what a `stage` took, whether that finished or not. */
  discard(): Promise<void>;
}

export interface LoadOptions {
  calibrate: boolean;
  /** The weights to read, from their `path`. By default they are the spec's model. */
  weights?: WeightsRef;
}

/**
 * The engine that an agent runs on its node: the built-in one, or a driver of vLLM or SGLang.
 *
 * The agent calls only one of `load`, `prepare`, `commit` and `abort` at a time. To interrupt one, it aborts the signal
 * and waits for the promise, which must then settle promptly. An `InputError` means that a retry would fail too.
 */
export interface Engine {
  readonly updater: WeightUpdater;

  capabilities(): EngineCapabilities;
  signals(): EngineSignals;

  /** Drops all sequences and any prepared switch, and serves `to` from the checkpoint. Works from any state. */
  load(to: Arrangement, options: LoadOptions, signal: AbortSignal): Promise<void>;
  /**
   * Prepares a switch. Whether it succeeds or not, the old arrangement keeps serving. A joining node has no old one,
   * and is told which `weights` the unit holds, in case it cannot get them from the other members.
   */
  prepare(plan: SwitchPlan, signal: AbortSignal, weights?: WeightsRef): Promise<void>;
  /**
   * Switches to the prepared arrangement. A node that is not in it ends up empty. Rejects with `RolledBack` if the old
   * arrangement serves again. After any other error the engine needs a `load`.
   */
  commit(signal: AbortSignal): Promise<SwitchStats>;
  /** Frees what a `prepare` took, whether that finished or not. */
  abort(): Promise<void>;

  /** Queues work, also during a switch. What cannot be taken comes back through `refused`. */
  submit(generation: GenerationRequest): void;
  /** Frees one sample, or all of a generation. An unknown id is ignored. */
  cancel(id: GenerationId, sample?: number): void;
  held(): HeldSample[];

  close(): Promise<void>;
}

export interface EngineListener {
  tokens(updates: EngineUpdate[]): void;
  refused(refusals: Refusal[]): void;
  /** Serving has stopped and the sequences are gone, because a rank is missing or vLLM or SGLang has died. */
  failed(error: Error): void;
}

/** A commit that failed, after which the engine returned to the old arrangement. */
export class RolledBack extends Error {
  override readonly name: string = "RolledBack";
}
