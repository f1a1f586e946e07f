/** Allocates and reference-counts the KV pages of one attention group, like vLLM's block pool. */
export class PagePool {
  private readonly refCounts = new Map<number, number>();
  /** 1 at the index of each usable page. */
  private usable = new Uint8Array(0);
  private usableCount = 0;
  private freeList: number[] = [];
  /** Pages in the prefix cache, each with the call that evicts it. */
  private readonly cached = new Map<number, () => void>();
  /** Cached pages that no sequence holds, least recently used first. They count as free. */
  private readonly evictable = new Set<number>();

  constructor(usable: number[]) {
    this.confineTo(usable);
  }

  get capacity(): number {
    return this.usableCount;
  }

  get free(): number {
    return this.freeList.length + this.evictable.size;
  }

  get used(): number {
    return this.refCounts.size;
  }

  /** From now on hands out only these pages, in the given order. */
  confineTo(usable: number[]): void {
    this.usable = new Uint8Array(usable.reduce((last, page) => Math.max(last, page), 0) + 1);
    for (const page of usable) this.usable[page] = 1;
    this.usableCount = usable.length;
    for (const [page, evict] of this.cached) if (!this.usable[page]) evict();
    this.freeList = usable.filter((page) => !this.refCounts.has(page) && !this.evictable.has(page)).reverse();
  }

  /** Pages in use that lie outside the usable ones. */
  outOfBounds(): number[] {
    return [...this.refCounts.keys()].filter((page) => !this.usable[page]);
  }

  allocate(): number {
    const [oldest] = this.freeList.length === 0 ? this.evictable : [];
    if (oldest !== undefined) this.cached.get(oldest)?.();
    const page = this.freeList.pop();
    if (page === undefined) throw new RangeError("no KV page is free");
    return this.retain(page);
  }

  retain(page: number): number {
    this.evictable.delete(page);
    this.refCounts.set(page, (this.refCounts.get(page) ?? 0) + 1);
    return page;
  }

  release(page: number): void {
    const count = this.refCounts.get(page);
    if (count === undefined) throw new RangeError(`KV page ${page} was released twice`);
    if (count > 1) this.refCounts.set(page, count - 1);
    else if (this.refCounts.delete(page) && this.cached.has(page)) this.evictable.add(page);
    else if (this.usable[page]) this.freeList.push(page);
  }

  isHeld(page: number): boolean {
    return this.refCounts.has(page);
  }

  isCached(page: number): boolean {
    return this.cached.has(page);
  }

  /** Keeps a page's contents after its last release, until no other page is left to hand out. */
  cache(page: number, evict: () => void): void {
    this.cached.set(page, evict);
  }

  evictUnused(): void {
    for (const page of this.evictable) this.cached.get(page)?.();
  }

  uncache(page: number): void {
    this.cached.delete(page);
    if (this.evictable.delete(page) && this.usable[page]) this.freeList.push(page);
  }

  assertAllFree(): void {
    if (this.used > 0 || this.free !== this.capacity) {
      throw new Error(`KV pages leaked: nothing runs, yet only ${this.free} of ${this.capacity} are free`);
    }
  }
}
