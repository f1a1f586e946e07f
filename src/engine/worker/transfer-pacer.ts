/** However short a step is, transfers beside it may start for this long. */
const minShareMs = 5;

/** The transfers' share of their first steps is smaller, because these also pay for set-up and run on cold code. */
const firstShares = [0, 0.2, 0.4];
const steadyShare = 2 / 3;

/**
 * Shares a rank's thread between its steps and the transfers of a switch or a weight update. During a step, transfers
 * may start for a share of an undisturbed step's time, and then wait for its end. So streams slow down, but never
 * stall.
 */
export class TransferPacer {
  private undisturbedMs = 0;
  private disturbedSteps = 0;
  private transfers = 0;
  private current: { startedAtMs: number; ended: Promise<unknown> } | undefined;

  constructor(private readonly now: () => number = () => performance.now()) {}

  step<T>(work: () => Promise<T>): Promise<T> {
    const startedAtMs = this.now();
    const result = work().finally(() => {
      this.current = undefined;
      this.disturbedSteps = this.transfers > 0 ? this.disturbedSteps + 1 : 0;
      if (this.transfers === 0) this.undisturbedMs = this.now() - startedAtMs;
    });
    this.current = { startedAtMs, ended: result.catch(() => {}) };
    return result;
  }

  /** Runs transfers beside the steps. `work` must await `turn` before each piece. */
  async transfer(work: (turn: () => Promise<unknown>) => Promise<void>): Promise<void> {
    this.transfers++;
    await work(() => this.turn()).finally(() => this.transfers--);
  }

  private async turn(): Promise<void> {
    const { current } = this;
    const shareMs = Math.max(minShareMs, this.undisturbedMs * (firstShares[this.disturbedSteps] ?? steadyShare));
    if (current && this.now() - current.startedAtMs > shareMs) await current.ended;
  }
}
