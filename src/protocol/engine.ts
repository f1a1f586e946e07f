import type { Generation, GenerationId, Refusal, SampleUpdate } from "./generation.js";
import type { Capabilities, Signals, SwitchFigures } from "./reports.js";
import type { Arrangement, SwitchPlan } from "./unit.js";

export interface HeldSample {
  id: GenerationId;
  sample: number;
  /** Output tokens so far. */
  tokens: number;
}

/**
 * One node's share of a unit: the built-in engine, or a driver of an outside one.
 *
 * The agent makes one of `load`, `prepare`, `commit` and `abort` at a time. To interrupt one, it aborts the
 * signal and waits for the promise, which must then settle promptly. An `InputError` means that a retry
 * would fail too.
 */
export interface Engine {
  capabilities(): Capabilities;
  signals(): Signals;

  /** Drops all sequences and any prepared switch, and serves `to` from the checkpoint. Works from any state. */
  load(to: Arrangement, options: { calibrate: boolean }, signal: AbortSignal): Promise<void>;
  /** Whether it succeeds or not, the old arrangement goes on serving. A joining node has no old one. */
  prepare(plan: SwitchPlan, signal: AbortSignal): Promise<void>;
  /**
   * Crosses to the prepared arrangement; a node that is not in it ends up empty. Rejects with `RolledBack` if
   * the old arrangement serves again. After any other error the engine needs a `load`.
   */
  commit(signal: AbortSignal): Promise<SwitchFigures>;
  /** Frees what a `prepare` took, whether that finished or not. */
  abort(): Promise<void>;

  /** Queues work, also during a switch. What cannot be taken comes back through `refused`. */
  submit(generation: Generation): void;
  /** Frees one sample, or all of a generation. An unknown id is ignored. */
  cancel(id: GenerationId, sample?: number): void;
  held(): HeldSample[];

  close(): Promise<void>;
}

export interface EngineListener {
  tokens(updates: SampleUpdate[]): void;
  refused(refusals: Refusal[]): void;
  /** Serving has stopped and the sequences are gone: a rank is missing, or the outside engine died. */
  failed(error: Error): void;
}

/** A commit that failed, after which the engine returned to the old arrangement. */
export class RolledBack extends Error {
  override readonly name: string = "RolledBack";
}
