import type { Clock } from "../support/clock.js";

const firstRetryMs = 20;
const longestRetryMs = 60_000;

/** Works as client-go's does: waiting keys are merged, no key is processed twice at once, and failures back off. */
export class WorkQueue {
  private readonly waiting = new Set<string>();
  private readonly running = new Map<string, Promise<void>>();
  private readonly timers = new Map<string, () => void>();
  private readonly failures = new Map<string, number>();
  private stopped = false;

  constructor(
    /** Resolves with the milliseconds after which to requeue the key, if it should be. */
    private readonly work: (key: string) => Promise<number | undefined>,
    private readonly clock: Clock,
    private readonly concurrency = 8,
  ) {}

  get depth(): number {
    return this.waiting.size;
  }

  add(key: string): void {
    if (this.stopped || this.waiting.has(key)) return;
    this.waiting.add(key);
    // Work starts only after the caller, often a cache listener, has returned.
    queueMicrotask(() => this.dispatch());
  }

  /** Resolves when the work in progress has ended. */
  async stop(): Promise<void> {
    this.stopped = true;
    this.waiting.clear();
    for (const cancel of this.timers.values()) cancel();
    await Promise.all(this.running.values());
  }

  private dispatch(): void {
    for (const key of this.waiting) {
      if (this.running.size >= this.concurrency) return;
      if (this.running.has(key)) continue;
      this.waiting.delete(key);
      this.running.set(
        key,
        this.processKey(key).finally(() => {
          this.running.delete(key);
          this.dispatch();
        }),
      );
    }
  }

  private async processKey(key: string): Promise<void> {
    this.timers.get(key)?.();
    this.timers.delete(key);
    let delayMs: number | undefined;
    try {
      delayMs = await this.work(key);
      this.failures.delete(key);
    } catch {
      const failures = this.failures.get(key) ?? 0;
      this.failures.set(key, failures + 1);
      delayMs = Math.min(firstRetryMs * 2 ** failures, longestRetryMs);
    }
    if (delayMs === undefined || this.stopped) return;
    this.timers.set(
      key,
      this.clock.after(delayMs, () => this.add(key)),
    );
  }
}
