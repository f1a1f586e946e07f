import { type Clock, systemClock } from "./clock.js";
import { DeadlineError } from "./errors.js";

/** Settles as `work` does, or rejects after `ms` with an error that names what was `awaited`. */
export function withDeadline<T>(work: Promise<T>, ms: number, awaited: string, clock: Clock = systemClock): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(ms, () => reject(new DeadlineError(`gave up on ${awaited} after ${ms / 1000} s`)));
    work.then(resolve, reject).finally(cancel);
  });
}

/** Settles as `work` does, or rejects with the signal's reason. The work itself goes on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}

/** A mutex for each key: work on one key runs in the order of arrival, and different keys run concurrently. */
export class KeyedMutex {
  private readonly tails = new Map<string, Promise<unknown>>();

  async runExclusive<T>(key: string, work: () => Promise<T>): Promise<T> {
    const result = (this.tails.get(key) ?? Promise.resolve()).then(work, work);
    this.tails.set(key, result);
    try {
      return await result;
    } finally {
      if (this.tails.get(key) === result) this.tails.delete(key);
    }
  }
}
