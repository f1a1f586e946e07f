import { type Clock, sleep } from "../support/clock.js";
import { DeadlineError, InputError, messageOf } from "../support/errors.js";
import { GatewayError } from "./client.js";

const firstDelayMs = 100;
const longestDelayMs = 3000;

/** Tries calls again for as long as the job as a whole has moved within its patience. */
export class Retrier {
  private movedAt: number;

  constructor(
    private readonly clock: Clock,
    private readonly patienceMs: number,
    private readonly signal: AbortSignal,
  ) {
    this.movedAt = clock.now();
  }

  moved(): void {
    this.movedAt = this.clock.now();
  }

  /** `where` names the prompt, should the gateway find fault with it. */
  async run<T>(where: string, call: () => Promise<T>): Promise<T> {
    for (let delayMs = firstDelayMs; ; delayMs = Math.min(2 * delayMs, longestDelayMs)) {
      try {
        return await call();
      } catch (error) {
        this.signal.throwIfAborted();
        this.giveUpIfHopeless(error, where);
        const askedMs = error instanceof GatewayError ? Math.min(error.retryAfterMs, this.patienceMs) : 0;
        // The jitter keeps thousands of streams from coming back at the same instant.
        await sleep(this.clock, askedMs + delayMs * Math.random(), this.signal);
      }
    }
  }

  private giveUpIfHopeless(error: unknown, where: string): void {
    if (error instanceof GatewayError && !error.transient) {
      const subject = error.status === 400 || error.status === 413 ? where : "the gateway refused the job";
      throw new InputError(`${subject}: ${error.message}`);
    }
    if (this.clock.now() - this.movedAt > this.patienceMs) {
      throw new DeadlineError(`the gateway gave nothing for ${this.patienceMs / 1000} s: ${messageOf(error)}`);
    }
  }
}
