/** Runs one operation at a time. A new one interrupts its predecessor, and starts when that has settled. */
export class SerialOperations {
  private current = new AbortController();
  private settled: Promise<void> = Promise.resolve();

  /** An interrupted operation reports neither its result nor its error: its successor has taken over. */
  replace<Result>(
    work: (signal: AbortSignal) => Promise<Result>,
    outcome: { done(result: Result): void; failed(error: unknown): void },
  ): void {
    void this.interrupt();
    this.current = new AbortController();
    const { signal } = this.current;
    this.settled = this.settled.then(async () => {
      try {
        signal.throwIfAborted();
        const result = await work(signal);
        if (!signal.aborted) outcome.done(result);
      } catch (error) {
        if (!signal.aborted) outcome.failed(error);
      }
    });
  }

  /** Resolves when nothing runs any more. */
  interrupt(): Promise<void> {
    this.current.abort(new Error("interrupted by a later command"));
    return this.settled;
  }
}
