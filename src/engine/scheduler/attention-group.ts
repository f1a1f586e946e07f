import { canSplitAt, joinShardings, shardingsBetween, zigzagBetween } from "../../distributed/ring/token-sharding.js";
import { needsTokens } from "../../kernels/index.js";
import { at, minBy, range } from "../../support/collections.js";
import type { Batch, Chunk, PageCopy } from "./batch.js";
import type { PagePool } from "./page-pool.js";
import { type Prefix, PrefixCache } from "./prefix-cache.js";
import {
  insertByUrgency,
  pagesFor,
  pageTokens,
  prefixTokens,
  type Sequence,
  sequenceLength,
  tokensBetween,
} from "./sequence.js";

interface AttentionGroupOptions {
  sequences: number;
  batchTokens: number;
  /** The nodes that a sequence's tokens are spread over, if more than one. */
  nodes?: number;
  prefixCache?: boolean;
}

export interface ScheduledBatch extends Batch {
  /** The sequences of the chunks that sample a token, in order. */
  toSample: Sequence[];
}

/** A sequence, and how far a step takes it. */
type Advance = [sequence: Sequence, end: number];

/**
 * The running sequences and KV pages of one attention group: the ranks that hold a sequence's KV between them. That is
 * one rank in `ep`, one node in `tp` (or one rank, with attention by batch), and the whole unit in `cp`.
 */
export class AttentionGroup {
  /** Most urgent first. */
  readonly running: Sequence[] = [];
  readonly tokensPerPage: number;
  private readonly nodes: number;
  private readonly cache: PrefixCache;

  constructor(
    readonly pool: PagePool,
    private readonly options: AttentionGroupOptions,
  ) {
    this.nodes = options.nodes ?? 1;
    this.tokensPerPage = this.nodes * pageTokens;
    this.cache = new PrefixCache(pool, this.tokensPerPage);
  }

  /** A running sample of the same prompt, whose pages this one can share. */
  siblingOf(sequence: Sequence): Sequence | undefined {
    return this.running.find(
      ({ id, deals }) => id === sequence.id && canSplitAt(deals, this.wholePrefixTokens(sequence)),
    );
  }

  /** The pages that a waiting sequence would start with here, and how many tokens are in them already. */
  prefixOf(sequence: Sequence): Prefix {
    const sibling = this.siblingOf(sequence);
    const whole = this.wholePrefixTokens(sequence);
    if (!sibling) return this.cache.match(sequence);
    // A preempted sample may find its own output too.
    const resumed = sequence.output.length > 0 && this.cache.match(sequence);
    if (resumed && resumed.tokens > whole) return resumed;
    const tokens = Math.min(whole, sibling.computed);
    const pages = sibling.pages.slice(0, whole / this.tokensPerPage);
    return { tokens, pages, deals: shardingsBetween(sibling.deals, 0, tokens) };
  }

  pagesFor(sequence: Sequence): number {
    return pagesFor(sequenceLength(sequence), this.nodes);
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
    while (sequence.pages.length < this.pagesFor(sequence)) sequence.pages.push(this.pool.allocate());
  }

  /** Runs a sequence on pages of this pool that hold its computed tokens. */
  adopt(sequence: Sequence, pages: number[]): void {
    sequence.pages = pages.map((page) => this.pool.retain(page));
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
  waitsForSibling(sequence: Sequence): boolean {
    const { computed } = sequence;
    if (computed >= prefixTokens(sequence) || computed > this.wholePrefixTokens(sequence)) return false;
    const leader = this.running.find((other) => other === sequence || this.sharesPrefix(sequence, other));
    return leader !== sequence;
  }

  /** Makes the KV of a finished step available to other sequences. It must run before any of the step's is removed. */
  afterStep(): void {
    for (const sequence of this.running) this.catchUp(sequence);
    if (this.options.prefixCache) for (const sequence of this.running) this.cache.insert(sequence);
  }

  /** Removes the least urgent sequence. Its KV is recomputed when it is admitted again. */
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
        if (this.pool.free > 0) sequence.pages.push(this.pool.allocate());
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
    const moves = new Map(pool.outOfBounds().map((page) => [page, pool.allocate()]));
    for (const sequence of this.running) {
      const { pages } = sequence;
      for (const [index, page] of pages.entries()) {
        const target = moves.get(page);
        if (target === undefined) continue;
        pages[index] = pool.retain(target);
        pool.release(page);
        this.cache.rewind(sequence);
      }
    }
    for (const target of moves.values()) pool.release(target);
    return { copies: [...moves], preempted };
  }

  /** Batches one token of every decoding sequence, then prefill chunks, most urgent first, up to the token budget. */
  nextBatch(): ScheduledBatch {
    const batch: ScheduledBatch = { copies: [], chunks: [], toSample: [] };
    for (const sequence of this.running) this.inheritPartialPage(sequence, batch.copies);
    const advances = this.advances();
    if (this.nodes > 1) shardNewTokens(advances, this.nodes);
    for (const [sequence, end] of advances) this.addChunk(sequence, end, batch);
    return batch;
  }

  private advances(): Advance[] {
    const advances: Advance[] = [];
    const prefilling: Sequence[] = [];
    for (const sequence of this.running) {
      if (sequenceLength(sequence) - sequence.computed === 1) advances.push([sequence, sequenceLength(sequence)]);
      else prefilling.push(sequence);
    }
    const { batchTokens } = this.options;
    let budget = Math.max(batchTokens - advances.length, Math.ceil(batchTokens / 4));
    const leaders: Sequence[] = [];
    for (const sequence of prefilling) {
      if (budget === 0) break;
      const inPrefix = sequence.computed < prefixTokens(sequence);
      if (inPrefix && leaders.some((leader) => this.sharesPrefix(leader, sequence))) continue;
      // A leader stops after the prefix: if it sampled, it might finish before the others have copied its KV.
      const leads = inPrefix && prefilling.some((other) => this.sharesPrefix(sequence, other));
      if (leads) leaders.push(sequence);
      const end = Math.min(sequence.computed + budget, leads ? prefixTokens(sequence) : sequenceLength(sequence));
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

  /** Advances a sample over what a sibling has computed in their shared pages, so that nothing is written twice. */
  private catchUp(sequence: Sequence): void {
    const whole = this.wholePrefixTokens(sequence);
    if (sequence.computed >= whole) return;
    const sharers = this.running.filter((other) => this.sharesPrefix(sequence, other));
    const ahead = minBy(sharers, ({ computed }) => -computed);
    if (!ahead || ahead.computed <= sequence.computed) return;
    sequence.computed = Math.min(whole, ahead.computed);
    sequence.deals = shardingsBetween(ahead.deals, 0, sequence.computed);
  }

  /** Whole pages of the prefix are shared already. The last, partial one is copied, since each sample appends to it. */
  private inheritPartialPage(sequence: Sequence, copies: PageCopy[]): void {
    const [whole, tokens] = [this.wholePrefixTokens(sequence), prefixTokens(sequence)];
    if (sequence.computed >= tokens) return;
    const donor = this.running.find(
      (other) => other.computed >= tokens && this.sharesPrefix(sequence, other) && canSplitAt(other.deals, tokens),
    );
    if (!donor) return;
    const partial = whole / this.tokensPerPage;
    copies.push([at(donor.pages, partial), at(sequence.pages, partial)]);
    sequence.deals = joinShardings(
      shardingsBetween(sequence.deals, 0, whole),
      shardingsBetween(donor.deals, whole, tokens),
    );
    sequence.computed = tokens;
  }

  private addChunk(sequence: Sequence, end: number, batch: ScheduledBatch): void {
    const { computed: start, pages, deals, sampling, sample: index, prompt, output } = sequence;
    const chunk: Chunk = { start, tokenIds: tokensBetween(sequence, start, end), pages };
    if (this.nodes > 1) chunk.deals = deals;
    if (end === sequenceLength(sequence)) {
      const tokens = needsTokens(sampling) ? { prompt, output } : undefined;
      chunk.draw = { sampling, history: { index, position: end, outputLength: output.length, tokens } };
      batch.toSample.push(sequence);
    }
    batch.chunks.push(chunk);
    sequence.computed = end;
  }
}

/**
 * In `cp`, assigns a step's new tokens to nodes. Prefill is zigzag-sharded. Decoded tokens go round-robin, and a
 * sequence that begins a round may start it on another node if that spreads the step's tokens better.
 */
function shardNewTokens(advances: Advance[], nodes: number): void {
  const turnOf = ({ deals }: Sequence): number => deals.at(-1)?.turn ?? 0;
  const decodes = ([{ computed }, end]: Advance): boolean => end - computed === 1;
  const decoding = advances.filter(decodes).map(([sequence]) => sequence);
  const loads = range(nodes).map(() => 0);
  const take = (node: number): number => {
    loads[node] = at(loads, node) + 1;
    return node;
  };
  for (const sequence of decoding) {
    if (sequence.computed % nodes > 0) take((sequence.computed + turnOf(sequence)) % nodes);
  }
  const fairShare = Math.ceil(decoding.length / nodes);
  const nextTurn = (turn: number): number =>
    take(at(loads, turn) < fairShare ? turn : (minBy(range(nodes), (node) => at(loads, node)) ?? turn));

  for (const advance of advances) {
    const [sequence, end] = advance;
    const free = decodes(advance) && sequence.computed % nodes === 0;
    const turn = free ? nextTurn(turnOf(sequence)) : turnOf(sequence);
    sequence.deals = joinShardings(sequence.deals, zigzagBetween(cutsOf(sequence, end, nodes * pageTokens), turn));
  }
}

/** A zigzag can be shared only whole, so zigzags end at the last full page and where a prompt's samples diverge. */
function cutsOf({ computed, prompt }: Sequence, end: number, tokensPerPage: number): number[] {
  const parting = prompt.length - 1;
  const cuts = [parting, end].flatMap((position) => [position, position - (position % tokensPerPage)]);
  return [computed, ...cuts.filter((position) => computed < position && position <= end)];
}
