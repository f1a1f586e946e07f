/** Finds stop strings in text that comes in pieces, holding back what may turn out to be the start of one. */
export class StopStrings {
  private held = "";

  constructor(
    private readonly stops: string[],
    private readonly includesStop: boolean,
  ) {}

  /** The text that may go out now, and the stop string that ends it, if one has come. */
  push(piece: string): { text: string; stop?: string } {
    const text = this.held + piece;
    let first: { start: number; end: number; stop: string } | undefined;
    for (const stop of this.stops) {
      const start = text.indexOf(stop);
      const end = start + stop.length;
      // The one that is complete first wins, so the result does not depend on where tokens end.
      const wins = !first || end < first.end || (end === first.end && start < first.start);
      if (start >= 0 && wins) first = { start, end, stop };
    }
    if (first) {
      this.held = "";
      return { text: text.slice(0, this.includesStop ? first.end : first.start), stop: first.stop };
    }
    let safe = 0;
    while (safe < text.length && !this.stops.some((stop) => stop.startsWith(text.slice(safe)))) safe++;
    this.held = text.slice(safe);
    return { text: text.slice(0, safe) };
  }

  /** What was held back, once the text has ended. */
  flush(): string {
    const { held } = this;
    this.held = "";
    return held;
  }
}
