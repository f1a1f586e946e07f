/** However short a step is, transfers beside it may start for this long. */
const leastShareMs = 5;

/**
 * Shares a rank between its steps and a switch's transfers. These may start during as much of a step as a whole one
 * took before them, and then wait for its end. So streams slow to about half their pace, and never stall.
 */
export class Pacer {
  private undisturbedMs = 0;
  private transfers = 0;
  private current: { startedAtMs: number; ended: Promise<unknown> } | undefined;

  constructor(private readonly now: () => number = () => performance.now()) {}

  step<T>(work: () => Promise<T>): Promise<T> {
    const startedAtMs = this.now();
    const result = work().finally(() => {
      this.current = undefined;
      if (this.transfers === 0) this.undisturbedMs = this.now() - startedAtMs;
    });
    this.current = { startedAtMs, ended: result.catch(() => {}) };
    return result;
  }

  /** `work` awaits `turn` before each piece. */
  async beside(work: (turn: () => Promise<unknown>) => Promise<void>): Promise<void> {
    this.transfers++;
    await work(() => this.turn()).finally(() => this.transfers--);
  }

  private async turn(): Promise<void> {
    const { current } = this;
    if (current && this.now() - current.startedAtMs > Math.max(leastShareMs, this.undisturbedMs)) await current.ended;
  }
}
