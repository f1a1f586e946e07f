import { type Clock, systemClock } from "./clock.js";
import { DeadlineError } from "./errors.js";

/** Settles as `work` does, or rejects after `ms` with an error that names what was `awaited`. */
export function withDeadline<T>(work: Promise<T>, ms: number, awaited: string, clock: Clock = systemClock): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(ms, () => reject(new DeadlineError(`gave up on ${awaited} after ${ms / 1000} s`)));
    work.then(resolve, reject).finally(cancel);
  });
}
