import { createHash } from "node:crypto";
import {
  canSplitAt,
  joinShardings,
  shardingsBetween,
  type TokenSharding,
} from "../../distributed/ring/token-sharding.js";
import { at } from "../../support/collections.js";
import type { PagePool } from "./page-pool.js";
import { pageTokens, type Sequence, sequenceLength, tokensBetween } from "./sequence.js";

/** Whole pages at the start of a sequence, and the tokens in them. */
export interface Prefix {
  tokens: number;
  pages: number[];
  deals: TokenSharding[];
}

/** Pages that are of use only together: one page, or in `cp` those of a zigzag. */
interface Block extends Omit<Prefix, "tokens"> {
  key: string;
  start: number;
}

const digests = new WeakMap<Sequence, string[]>();

/** Hashes all tokens before `end`, a page boundary. It uses SHA-256, so that no prompt can be made to match another. */
function keyOf(sequence: Sequence, end: number): string {
  const chain = digests.get(sequence) ?? [];
  digests.set(sequence, chain);
  for (let start = chain.length * pageTokens; start < end; start += pageTokens) {
    const tokens = new Int32Array(tokensBetween(sequence, start, start + pageTokens));
    const hash = createHash("sha256").update(chain.at(-1) ?? "");
    chain.push(hash.update(tokens).digest("base64"));
  }
  return at(chain, end / pageTokens - 1);
}

/** Finds the full pages of one attention group by their tokens, for as long as the pool does not need them. */
export class PrefixCache {
  private readonly blocks = new Map<string, Block>();
  /** How many tokens of each running sequence have been inserted. */
  private readonly inserted = new WeakMap<Sequence, number>();

  constructor(
    private readonly pool: PagePool,
    private readonly tokensPerPage: number,
  ) {}

  /** Finds the longest cached prefix. The last token is left out, since its logits must be computed. */
  match(sequence: Sequence): Prefix {
    const reached = new Map<number, Block | undefined>([[0, undefined]]);
    let tokens = 0;
    const length = sequenceLength(sequence);
    for (let end = this.tokensPerPage; this.blocks.size > 0 && end < length; end += this.tokensPerPage) {
      const block = this.blocks.get(keyOf(sequence, end));
      if (!block || !reached.has(block.start)) continue;
      reached.set(end, block);
      tokens = end;
    }
    const chain: Block[] = [];
    for (let block = reached.get(tokens); block; block = reached.get(block.start)) chain.push(block);
    chain.reverse();
    return {
      tokens,
      pages: chain.flatMap(({ pages }) => pages),
      deals: joinShardings(chain.flatMap(({ deals }) => deals)),
    };
  }

  /** Caches the pages that the sequence has filled since the last call. Their step must have ended. */
  insert(sequence: Sequence): void {
    const { tokensPerPage } = this;
    const { computed, deals } = sequence;
    let start = this.inserted.get(sequence) ?? 0;
    for (let end = start + tokensPerPage; end <= computed; end += tokensPerPage) {
      if (!canSplitAt(deals, end)) continue;
      const pages = sequence.pages.slice(start / tokensPerPage, end / tokensPerPage);
      this.add({ key: keyOf(sequence, end), start, pages, deals: shardingsBetween(deals, start, end) });
      this.inserted.set(sequence, end);
      start = end;
    }
  }

  /** Forgets what was inserted for a sequence whose pages have been moved or freed. */
  rewind(sequence: Sequence): void {
    this.inserted.delete(sequence);
  }

  private add(block: Block): void {
    if (this.blocks.has(block.key) || block.pages.some((page) => this.pool.isCached(page))) return;
    this.blocks.set(block.key, block);
    for (const page of block.pages) this.pool.cache(page, () => this.drop(block));
  }

  private drop({ key, pages }: Block): void {
    this.blocks.delete(key);
    for (const page of pages) this.pool.uncache(page);
  }
}
