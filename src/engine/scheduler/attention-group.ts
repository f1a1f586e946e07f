import { at } from "../../support/collections.js";
import { needsTokens } from "../../tensor/index.js";
import type { Batch, Chunk, PageCopy } from "./batch.js";
import type { PagePool } from "./page-pool.js";
import { insertByUrgency, pagesFor, pageTokens, type Sequence, tokenCount, tokensBetween } from "./sequence.js";

export interface GroupLimits {
  sequences: number;
  batchTokens: number;
}

export interface PlannedBatch extends Batch {
  /** The sequences of the chunks that draw a token, in order. */
  drawing: Sequence[];
}

/** The samples of a prompt share the KV of all but its last token, which each runs to get its own logits. */
const prefixTokens = ({ prompt }: Sequence): number => prompt.length - 1;
const wholePrefixPages = (sequence: Sequence): number => Math.floor(prefixTokens(sequence) / pageTokens);

function sharesPrefix(a: Sequence, b: Sequence): boolean {
  const last = wholePrefixPages(a) - 1;
  return a !== b && a.id === b.id && (last < 0 || a.pages[last] === b.pages[last]);
}

/** The ranks that hold a sequence's KV between them, with the sequences that run there. */
export class AttentionGroup {
  /** Most urgent first. */
  readonly running: Sequence[] = [];

  constructor(
    readonly pool: PagePool,
    private readonly limits: GroupLimits,
  ) {}

  siblingOf(sequence: Sequence): Sequence | undefined {
    return this.running.find(({ id }) => id === sequence.id);
  }

  hasRoomFor(sequence: Sequence): boolean {
    if (this.running.length >= this.limits.sequences) return false;
    const shared = this.siblingOf(sequence) ? wholePrefixPages(sequence) : 0;
    // Some pages stay free for those that run, or the newcomer would be preempted at once.
    const headroom = Math.ceil(this.running.length / 4);
    return pagesFor(tokenCount(sequence)) - shared + headroom <= this.pool.free;
  }

  admit(sequence: Sequence): void {
    const shared = this.siblingOf(sequence)?.pages.slice(0, wholePrefixPages(sequence)) ?? [];
    this.adopt(sequence, shared);
    while (sequence.pages.length < pagesFor(tokenCount(sequence))) sequence.pages.push(this.pool.take());
  }

  /** Runs a sequence on pages of this pool that are already taken. */
  adopt(sequence: Sequence, pages: number[]): void {
    sequence.pages = pages.map((page) => this.pool.share(page));
    insertByUrgency(this.running, sequence);
  }

  remove(sequence: Sequence): void {
    this.running.splice(this.running.lastIndexOf(sequence), 1);
    for (const page of sequence.pages) this.pool.release(page);
    sequence.pages = [];
    sequence.computed = 0;
  }

  /** Takes the least urgent sequence off. Its KV is computed again when it returns. */
  preempt(): Sequence {
    const victim = at(this.running, this.running.length - 1);
    this.remove(victim);
    return victim;
  }

  /** Gives every sequence a slot for each of its tokens, and returns those preempted to make room. */
  grow(): Sequence[] {
    const preempted: Sequence[] = [];
    for (const sequence of this.running) {
      while (preempted.at(-1) !== sequence && sequence.pages.length < pagesFor(tokenCount(sequence))) {
        if (this.pool.free > 0) sequence.pages.push(this.pool.take());
        else preempted.push(this.preempt());
      }
    }
    return preempted;
  }

  /** Moves all KV into `usable` pages. The copies must be made before the next step. */
  confineTo(usable: number[]): { copies: PageCopy[]; preempted: Sequence[] } {
    const { pool } = this;
    pool.confineTo(usable);
    const preempted: Sequence[] = [];
    while (pool.used > pool.capacity) preempted.push(this.preempt());
    const moves = new Map(pool.strays().map((page) => [page, pool.take()]));
    for (const { pages } of this.running) {
      for (const [index, page] of pages.entries()) {
        const target = moves.get(page);
        if (target === undefined) continue;
        pages[index] = pool.share(target);
        pool.release(page);
      }
    }
    for (const target of moves.values()) pool.release(target);
    return { copies: [...moves], preempted };
  }

  /** One token of every decoding sequence, then chunks of prefill, most urgent first, while the budget lasts. */
  nextBatch(): PlannedBatch {
    const batch: PlannedBatch = { copies: [], chunks: [], drawing: [] };
    for (const sequence of this.running) this.inheritPrefix(sequence, batch.copies);
    const prefilling: Sequence[] = [];
    for (const sequence of this.running) {
      if (tokenCount(sequence) - sequence.computed === 1) this.schedule(sequence, tokenCount(sequence), batch);
      else prefilling.push(sequence);
    }
    const { batchTokens } = this.limits;
    let budget = Math.max(batchTokens - batch.chunks.length, Math.ceil(batchTokens / 4));
    const leaders: Sequence[] = [];
    for (const sequence of prefilling) {
      if (budget === 0) break;
      const inPrefix = sequence.computed < prefixTokens(sequence);
      if (inPrefix && leaders.some((leader) => sharesPrefix(leader, sequence))) continue;
      // A leader stops after the prefix: were it to draw, it might finish before the others have inherited.
      const leads = inPrefix && prefilling.some((other) => sharesPrefix(sequence, other));
      if (leads) leaders.push(sequence);
      const end = Math.min(sequence.computed + budget, leads ? prefixTokens(sequence) : tokenCount(sequence));
      budget -= end - sequence.computed;
      this.schedule(sequence, end, batch);
    }
    return batch;
  }

  /** Whole pages of the prefix are shared already. The last, partial one is copied, since each sample writes on. */
  private inheritPrefix(sequence: Sequence, copies: PageCopy[]): void {
    const tokens = prefixTokens(sequence);
    if (sequence.computed >= tokens) return;
    const donor = this.running.find((other) => other.computed >= tokens && sharesPrefix(sequence, other));
    if (!donor) return;
    const partial = wholePrefixPages(sequence);
    if (tokens % pageTokens > 0) copies.push([at(donor.pages, partial), at(sequence.pages, partial)]);
    sequence.computed = tokens;
  }

  private schedule(sequence: Sequence, end: number, batch: PlannedBatch): void {
    const { computed: start, pages, sampling, sample: index, prompt, output } = sequence;
    const chunk: Chunk = { start, tokenIds: tokensBetween(sequence, start, end), pages };
    if (end === tokenCount(sequence)) {
      const tokens = needsTokens(sampling) ? { prompt, output } : undefined;
      chunk.draw = { sampling, history: { index, position: end, outputLength: output.length, tokens } };
      batch.drawing.push(sequence);
    }
    batch.chunks.push(chunk);
    sequence.computed = end;
  }
}
