const windowMs = 15_000;
const leastWindowMs = 1000;

export interface Standing {
  /** Output tokens of the finished samples, and of those in flight. */
  tokens: number;
  samplesDone: number;
  /** Samples that must still finish. */
  samplesLeft: number;
  /** The most tokens that may still be made. */
  budgetTokens: number;
}

/** Estimates a job's time left from its recent rate of tokens. */
export class Pace {
  private readonly readings: { atMs: number; tokens: number }[] = [];

  /**
   * Short samples finish first, so their mean length says little of the rest. All tokens so far ÷ samples ended is the
   * mean length if a sample is as likely to end at any token, and counts the unfinished ones too.
   */
  secondsLeft(nowMs: number, { tokens, samplesDone, samplesLeft, budgetTokens }: Standing): number | undefined {
    this.readings.push({ atMs: nowMs, tokens });
    while ((this.readings[1]?.atMs ?? nowMs) < nowMs - windowMs) this.readings.shift();
    const [oldest] = this.readings;
    if (!oldest || nowMs - oldest.atMs < leastWindowMs || tokens <= oldest.tokens) return undefined;
    const tokensPerSecond = (1000 * (tokens - oldest.tokens)) / (nowMs - oldest.atMs);
    const expected = samplesDone > 0 ? (samplesLeft * tokens) / samplesDone : budgetTokens;
    return Math.ceil(Math.max(0, Math.min(expected, budgetTokens)) / tokensPerSecond);
  }
}
