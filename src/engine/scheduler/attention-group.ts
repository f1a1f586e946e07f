import { dealsBetween, isCut, joinDeals } from "../../parallel/ring/deal.js";
import { at, minBy } from "../../support/collections.js";
import { needsTokens } from "../../tensor/index.js";
import type { Batch, Chunk, PageCopy } from "./batch.js";
import { type Advance, dealTokens } from "./dealing.js";
import type { PagePool } from "./page-pool.js";
import { type Prefix, PrefixCache } from "./prefix-cache.js";
import {
  insertByUrgency,
  pagesFor,
  pageTokens,
  prefixTokens,
  type Sequence,
  tokenCount,
  tokensBetween,
} from "./sequence.js";

export interface GroupOptions {
  sequences: number;
  batchTokens: number;
  /** The nodes that a sequence's tokens are spread over, if more than one. */
  nodes?: number;
  prefixCache?: boolean;
}

export interface PlannedBatch extends Batch {
  /** The sequences of the chunks that draw a token, in order. */
  drawing: Sequence[];
}

/** The ranks that hold a sequence's KV between them, with the sequences that run there. */
export class AttentionGroup {
  /** Most urgent first. */
  readonly running: Sequence[] = [];
  readonly tokensPerPage: number;
  private readonly nodes: number;
  private readonly cache: PrefixCache;

  constructor(
    readonly pool: PagePool,
    private readonly options: GroupOptions,
  ) {
    this.nodes = options.nodes ?? 1;
    this.tokensPerPage = this.nodes * pageTokens;
    this.cache = new PrefixCache(pool, this.tokensPerPage);
  }

  /** A running sample of the same prompt, whose pages this one can share. */
  siblingOf(sequence: Sequence): Sequence | undefined {
    return this.running.find(({ id, deals }) => id === sequence.id && isCut(deals, this.wholePrefixTokens(sequence)));
  }

  /** The pages that a waiting sequence would start with here, and how many tokens are in them already. */
  prefixOf(sequence: Sequence): Prefix {
    const sibling = this.siblingOf(sequence);
    const whole = this.wholePrefixTokens(sequence);
    if (!sibling) return this.cache.find(sequence);
    // A preempted sample may find its own output too.
    const resumed = sequence.output.length > 0 && this.cache.find(sequence);
    if (resumed && resumed.tokens > whole) return resumed;
    const tokens = Math.min(whole, sibling.computed);
    const pages = sibling.pages.slice(0, whole / this.tokensPerPage);
    return { tokens, pages, deals: dealsBetween(sibling.deals, 0, tokens) };
  }

  pagesFor(sequence: Sequence): number {
    return pagesFor(tokenCount(sequence), this.nodes);
  }

  hasRoomFor(sequence: Sequence): boolean {
    if (this.running.length >= this.options.sequences) return false;
    // Some pages stay free for those that run, or the newcomer would be preempted at once.
    const lacking = this.pagesFor(sequence) + Math.ceil(this.running.length / 4) - this.pool.free;
    return lacking <= 0 || lacking <= this.prefixOf(sequence).pages.filter((page) => this.pool.isHeld(page)).length;
  }

  admit(sequence: Sequence): void {
    const { tokens, pages, deals } = this.prefixOf(sequence);
    sequence.cachedTokens ??= this.siblingOf(sequence)?.cachedTokens ?? Math.min(tokens, sequence.prompt.length);
    [sequence.computed, sequence.deals] = [tokens, deals];
    this.adopt(sequence, pages);
    while (sequence.pages.length < this.pagesFor(sequence)) sequence.pages.push(this.pool.take());
  }

  /** Runs a sequence on pages of this pool that hold its computed tokens. */
  adopt(sequence: Sequence, pages: number[]): void {
    sequence.pages = pages.map((page) => this.pool.share(page));
    insertByUrgency(this.running, sequence);
  }

  remove(sequence: Sequence): void {
    this.running.splice(this.running.lastIndexOf(sequence), 1);
    // From the end, so that the cache gives up a sequence's start last.
    for (const page of sequence.pages.toReversed()) this.pool.release(page);
    this.cache.rewind(sequence);
    [sequence.pages, sequence.deals, sequence.computed] = [[], [], 0];
  }

  /** Whether another sample computes, for both, the prefix that this one still lacks. */
  follows(sequence: Sequence): boolean {
    if (sequence.computed >= prefixTokens(sequence) || sequence.computed > this.wholePrefixTokens(sequence))
      return false;
    const leader = this.running.find((other) => other === sequence || this.sharesPrefix(sequence, other));
    return leader !== sequence;
  }

  /** Called when a step has ended, and before any of its sequences is removed: its KV is now there for others. */
  stepped(): void {
    for (const sequence of this.running) this.catchUp(sequence);
    if (this.options.prefixCache) for (const sequence of this.running) this.cache.offer(sequence);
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
      while (preempted.at(-1) !== sequence && sequence.pages.length < this.pagesFor(sequence)) {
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
    for (const sequence of this.running) {
      const { pages } = sequence;
      for (const [index, page] of pages.entries()) {
        const target = moves.get(page);
        if (target === undefined) continue;
        pages[index] = pool.share(target);
        pool.release(page);
        this.cache.rewind(sequence);
      }
    }
    for (const target of moves.values()) pool.release(target);
    return { copies: [...moves], preempted };
  }

  /** One token of every decoding sequence, then chunks of prefill, most urgent first, while the budget lasts. */
  nextBatch(): PlannedBatch {
    const batch: PlannedBatch = { copies: [], chunks: [], drawing: [] };
    for (const sequence of this.running) this.inheritPartialPage(sequence, batch.copies);
    const advances = this.advances();
    if (this.nodes > 1) dealTokens(advances, this.nodes);
    for (const [sequence, end] of advances) this.schedule(sequence, end, batch);
    return batch;
  }

  private advances(): Advance[] {
    const advances: Advance[] = [];
    const prefilling: Sequence[] = [];
    for (const sequence of this.running) {
      if (tokenCount(sequence) - sequence.computed === 1) advances.push([sequence, tokenCount(sequence)]);
      else prefilling.push(sequence);
    }
    const { batchTokens } = this.options;
    let budget = Math.max(batchTokens - advances.length, Math.ceil(batchTokens / 4));
    const leaders: Sequence[] = [];
    for (const sequence of prefilling) {
      if (budget === 0) break;
      const inPrefix = sequence.computed < prefixTokens(sequence);
      if (inPrefix && leaders.some((leader) => this.sharesPrefix(leader, sequence))) continue;
      // A leader stops after the prefix: were it to draw, it might finish before the others have inherited.
      const leads = inPrefix && prefilling.some((other) => this.sharesPrefix(sequence, other));
      if (leads) leaders.push(sequence);
      const end = Math.min(sequence.computed + budget, leads ? prefixTokens(sequence) : tokenCount(sequence));
      budget -= end - sequence.computed;
      advances.push([sequence, end]);
    }
    return advances;
  }

  private wholePrefixTokens(sequence: Sequence): number {
    return prefixTokens(sequence) - (prefixTokens(sequence) % this.tokensPerPage);
  }

  private sharesPrefix(a: Sequence, b: Sequence): boolean {
    if (a === b || a.id !== b.id) return false;
    const last = this.wholePrefixTokens(a) / this.tokensPerPage - 1;
    return last < 0 || a.pages[last] === b.pages[last];
  }

  /** Samples that share pages stay level in them, so that none writes again what another has written. */
  private catchUp(sequence: Sequence): void {
    const whole = this.wholePrefixTokens(sequence);
    if (sequence.computed >= whole) return;
    const sharers = this.running.filter((other) => this.sharesPrefix(sequence, other));
    const ahead = minBy(sharers, ({ computed }) => -computed);
    if (!ahead || ahead.computed <= sequence.computed) return;
    sequence.computed = Math.min(whole, ahead.computed);
    sequence.deals = dealsBetween(ahead.deals, 0, sequence.computed);
  }

  /** Whole pages of the prefix are shared already. The last, partial one is copied, since each sample writes on. */
  private inheritPartialPage(sequence: Sequence, copies: PageCopy[]): void {
    const [whole, tokens] = [this.wholePrefixTokens(sequence), prefixTokens(sequence)];
    if (sequence.computed >= tokens) return;
    const donor = this.running.find(
      (other) => other.computed >= tokens && this.sharesPrefix(sequence, other) && isCut(other.deals, tokens),
    );
    if (!donor) return;
    const partial = whole / this.tokensPerPage;
    copies.push([at(donor.pages, partial), at(sequence.pages, partial)]);
    sequence.deals = joinDeals(dealsBetween(sequence.deals, 0, whole), dealsBetween(donor.deals, whole, tokens));
    sequence.computed = tokens;
  }

  private schedule(sequence: Sequence, end: number, batch: PlannedBatch): void {
    const { computed: start, pages, deals, sampling, sample: index, prompt, output } = sequence;
    const chunk: Chunk = { start, tokenIds: tokensBetween(sequence, start, end), pages };
    if (this.nodes > 1) chunk.deals = deals;
    if (end === tokenCount(sequence)) {
      const tokens = needsTokens(sampling) ? { prompt, output } : undefined;
      chunk.draw = { sampling, history: { index, position: end, outputLength: output.length, tokens } };
      batch.drawing.push(sequence);
    }
    batch.chunks.push(chunk);
    sequence.computed = end;
  }
}
