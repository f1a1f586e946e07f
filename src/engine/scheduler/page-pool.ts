/** The KV pages of one attention group. A page is a place in the arena, and is counted once per holder. */
export class PagePool {
  private readonly holders = new Map<number, number>();
  /** 1 at the index of each usable page. */
  private usable = new Uint8Array(0);
  private usableCount = 0;
  private spare: number[] = [];
  /** Pages whose contents are worth keeping, each with a call that makes its keeper let go of it. */
  private readonly kept = new Map<number, () => void>();
  /** Those of them that have no holder, the longest unused first. They count as free. */
  private readonly idle = new Set<number>();

  constructor(usable: number[]) {
    this.confineTo(usable);
  }

  get capacity(): number {
    return this.usableCount;
  }

  get free(): number {
    return this.spare.length + this.idle.size;
  }

  get used(): number {
    return this.holders.size;
  }

  /** From now on hands out only these pages, the first ones first. */
  confineTo(usable: number[]): void {
    this.usable = new Uint8Array(usable.reduce((last, page) => Math.max(last, page), 0) + 1);
    for (const page of usable) this.usable[page] = 1;
    this.usableCount = usable.length;
    for (const [page, evict] of this.kept) if (!this.usable[page]) evict();
    this.spare = usable.filter((page) => !this.holders.has(page) && !this.idle.has(page)).reverse();
  }

  /** Pages in use that lie outside the usable ones. */
  strays(): number[] {
    return [...this.holders.keys()].filter((page) => !this.usable[page]);
  }

  take(): number {
    const [oldest] = this.spare.length === 0 ? this.idle : [];
    if (oldest !== undefined) this.kept.get(oldest)?.();
    const page = this.spare.pop();
    if (page === undefined) throw new RangeError("no KV page is free");
    return this.share(page);
  }

  share(page: number): number {
    this.idle.delete(page);
    this.holders.set(page, (this.holders.get(page) ?? 0) + 1);
    return page;
  }

  release(page: number): void {
    const holders = this.holders.get(page);
    if (holders === undefined) throw new RangeError(`KV page ${page} was released twice`);
    if (holders > 1) this.holders.set(page, holders - 1);
    else if (this.holders.delete(page) && this.kept.has(page)) this.idle.add(page);
    else if (this.usable[page]) this.spare.push(page);
  }

  isHeld(page: number): boolean {
    return this.holders.has(page);
  }

  isKept(page: number): boolean {
    return this.kept.has(page);
  }

  /** Leaves a held page as it is after its last release, until there is no other to hand out. */
  keep(page: number, evict: () => void): void {
    this.kept.set(page, evict);
  }

  evictIdle(): void {
    for (const page of this.idle) this.kept.get(page)?.();
  }

  letGo(page: number): void {
    this.kept.delete(page);
    if (this.idle.delete(page) && this.usable[page]) this.spare.push(page);
  }

  assertAllFree(): void {
    if (this.used > 0 || this.free !== this.capacity) {
      throw new Error(`KV pages leaked: nothing runs, yet only ${this.free} of ${this.capacity} are free`);
    }
  }
}
