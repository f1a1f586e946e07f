import { every } from "../../support/clock.js";
import { batchesOf } from "../../support/collections.js";
import { messageOf } from "../../support/errors.js";
import { ApiError } from "../api-error.js";
import type { GatewayContext } from "../context.js";
import { Entry, type EntrySpec, type Past, readPast } from "./entry.js";
import { entryLifeMs, type RedisStore, type Write } from "./redis-store.js";

/** A gateway that dies takes at most this much generation with it, which the next one makes again. */
const flushIntervalMs = 500;
/** Redis serves nobody else while a script runs. */
const writesPerCall = 500;

/** The tokens of open requests, so that one sent again continues where it was. Redis, if given, holds a copy. */
export class Journal {
  private readonly entries = new Map<string, Entry>();
  /** Keys still to be deleted from Redis, and since when. */
  private readonly deletions = new Map<string, { at: number }>();
  private readonly stopFlushing: () => void;
  private flushing: Promise<void> | undefined;

  constructor(
    private readonly context: GatewayContext,
    private readonly store?: RedisStore,
  ) {
    this.stopFlushing = every(context.clock, flushIntervalMs, () => void this.flush());
  }

  /** `resumable` says that the client chose the key, so that an earlier try may have left something under it. */
  async open(spec: EntrySpec, resumable: boolean): Promise<Entry> {
    const stored = resumable ? await this.adopt(spec) : undefined;
    const open = this.entries.get(spec.key);
    const past = open?.past ?? stored;
    if (past && past.fingerprint !== spec.fingerprint) {
      throw new ApiError(422, "idempotency_key_reused", "this Idempotency-Key belongs to a request with another body");
    }
    if (past) this.context.metrics.resumed.inc();
    const entry = new Entry({ ...spec, seed: past?.seed ?? spec.seed }, past?.pieces);
    this.entries.set(spec.key, entry);
    this.deletions.delete(spec.key);
    open?.spec.superseded();
    return entry;
  }

  holds(entry: Entry): boolean {
    return this.entries.get(entry.spec.key) === entry;
  }

  delete(entry: Entry): void {
    const { key } = entry.spec;
    if (!this.holds(entry)) return;
    this.entries.delete(key);
    if (this.store) this.deletions.set(key, { at: this.context.clock.now() });
  }

  /** Entries that are still open stay in Redis, for another gateway to adopt. */
  async close(): Promise<void> {
    this.stopFlushing();
    await this.flushing;
    await this.flush();
    this.store?.close();
  }

  private async adopt({ key, fingerprint }: EntrySpec): Promise<Past | undefined> {
    if (!this.store?.connected || this.entries.has(key) || this.deletions.has(key)) return undefined;
    try {
      return readPast(await this.store.adopt(key, fingerprint));
    } catch (error) {
      this.failed(error);
      return undefined;
    }
  }

  private flush(): Promise<void> {
    this.flushing ??= this.writeAll()
      .catch((error) => this.failed(error))
      .finally(() => {
        this.flushing = undefined;
      });
    return this.flushing;
  }

  private async writeAll(): Promise<void> {
    const now = this.context.clock.now();
    for (const [key, { at }] of this.deletions) if (now - at > entryLifeMs) this.deletions.delete(key);
    if (!this.store?.connected) return;
    for (const deletions of batchesOf([...this.deletions], writesPerCall)) {
      await this.store.write(deletions.map(([key]): Write => ({ key, action: "delete", fields: [] })));
      for (const [key, deletion] of deletions) if (this.deletions.get(key) === deletion) this.deletions.delete(key);
    }
    for (const entries of batchesOf([...this.entries.values()], writesPerCall)) {
      await this.writeEntries(this.store, entries, now);
    }
  }

  private async writeEntries(store: RedisStore, entries: Entry[], now: number): Promise<void> {
    const due = entries.flatMap((entry) => {
      const next = this.holds(entry) ? entry.due(now) : undefined;
      return next ? [{ entry, ...next }] : [];
    });
    if (due.length === 0) return;
    const outcomes = await store.write(due.map(({ write }) => write));
    for (const [index, { entry, done }] of due.entries()) {
      if (outcomes[index] === "done") done();
      else if (outcomes[index] === "missing") entry.rewrite();
      else entry.spec.superseded();
    }
  }

  private failed(error: unknown): void {
    this.context.metrics.journalErrors.inc();
    this.context.log.warn({ cause: messageOf(error) }, "a call to the journal's Redis failed");
  }
}
