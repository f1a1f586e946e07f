import { setTimeout as delay } from "node:timers/promises";
import { DeadlineError } from "../../../src/support/errors.js";

/** Only a hung run waits this long. */
export const patienceMs = 180_000;

/** Repeats `check` until it gives something. */
export async function until<T>(
  awaited: string,
  check: () => T | false | undefined | Promise<T | false | undefined>,
  signal?: AbortSignal,
): Promise<T> {
  for (const deadline = performance.now() + patienceMs; performance.now() < deadline; await delay(20)) {
    signal?.throwIfAborted();
    const result = await check();
    if (result) return result;
  }
  throw new DeadlineError(`gave up on ${awaited} after ${patienceMs / 1000} s`);
}
