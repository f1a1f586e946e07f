import type { SampleUpdate } from "../../protocol/generation.js";
import { at } from "../../support/collections.js";

/** Consecutive tokens of one sample, made by one version of the weights. */
export type Piece = Omit<SampleUpdate, "id" | "sample">;

/** One sample's output. Pieces may come twice or out of order; the reader gets each token once, in order. */
export class Sample {
  readonly tokenIds: number[] = [];
  private readonly logprobs: number[] = [];
  private readonly topLogprobs: NonNullable<Piece["topLogprobs"]> = [];
  private readonly versions: { offset: number; weightVersion: string }[] = [];
  private early: Piece[] = [];
  private announced = 0;
  private heard = false;
  private advanced = false;

  finished = false;
  /** Set when it was the engine that ended the sample. */
  finishReason: Piece["finishReason"];
  /** When its first tokens came to this gateway, and how long it was then. */
  first: { at: number; tokens: number } | undefined;
  lastTokenAt: number | undefined;
  private missedChecks = 0;

  /** `read` returns false once it wants no more, as after a stop string. */
  constructor(
    readonly index: number,
    private readonly read: (piece: Piece) => boolean,
  ) {}

  accept(piece: Piece): void {
    this.announce(piece.offset);
    if (piece.offset > this.tokenIds.length) {
      this.early.push(piece);
      return;
    }
    this.append(piece);
    if (this.early.length === 0) return;
    const waiting = this.early.sort((a, b) => a.offset - b.offset);
    this.early = [];
    for (const next of waiting) {
      if (next.offset > this.tokenIds.length) this.early.push(next);
      else this.append(next);
    }
  }

  /** An agent has this sample, and has made at least `tokens` of it. */
  announce(tokens: number): void {
    this.heard = true;
    this.announced = Math.max(this.announced, tokens);
  }

  /** How many checks in a row have found the sample unheard of, or stuck before tokens that never came. */
  check(): number {
    const well = this.advanced || (this.heard && this.announced <= this.tokenIds.length);
    this.missedChecks = well ? 0 : this.missedChecks + 1;
    this.heard = false;
    this.advanced = false;
    return this.missedChecks;
  }

  /** Forgets what the last attempt made beyond a gap, since the next may not make the same. */
  restart(): void {
    this.early = [];
    this.announced = 0;
    this.missedChecks = 0;
  }

  /** The output from token `from` on. The last piece is there even if empty, to carry the finish reason. */
  piecesFrom(from: number): Piece[] {
    return this.versions.flatMap(({ offset: start, weightVersion }, index) => {
      const end = this.versions[index + 1]?.offset;
      if (end !== undefined && end <= from) return [];
      const offset = Math.max(start, from);
      return {
        offset,
        tokenIds: this.tokenIds.slice(offset, end),
        logprobs: this.logprobs.slice(offset, end),
        topLogprobs: this.topLogprobs.length > 0 ? this.topLogprobs.slice(offset, end) : undefined,
        weightVersion,
        finishReason: end === undefined ? this.finishReason : undefined,
      };
    });
  }

  private append(whole: Piece): void {
    const known = this.tokenIds.length - whole.offset;
    const repeated = known > whole.tokenIds.length || (known === whole.tokenIds.length && !whole.finishReason);
    if (this.finished || repeated) return;
    const piece = known === 0 ? whole : withoutFirst(whole, known);
    if (this.versions.at(-1)?.weightVersion !== piece.weightVersion) {
      this.versions.push({ offset: piece.offset, weightVersion: piece.weightVersion });
    }
    for (let index = 0; index < piece.tokenIds.length; index++) {
      this.tokenIds.push(at(piece.tokenIds, index));
      this.logprobs.push(at(piece.logprobs, index));
      if (piece.topLogprobs) this.topLogprobs.push(at(piece.topLogprobs, index));
    }
    this.advanced = true;
    this.finishReason = piece.finishReason;
    this.finished = !this.read(piece) || piece.finishReason !== undefined;
  }
}

function withoutFirst(piece: Piece, count: number): Piece {
  return {
    ...piece,
    offset: piece.offset + count,
    tokenIds: piece.tokenIds.slice(count),
    logprobs: piece.logprobs.slice(count),
    topLogprobs: piece.topLogprobs?.slice(count),
  };
}
