import { z } from "zod";
import { every } from "../../support/clock.js";
import { batchesOf } from "../../support/collections.js";
import { messageOf } from "../../support/errors.js";
import type { GatewayContext } from "../context.js";
import { HttpError } from "../errors.js";
import type { OutputChunk, SampleBuffer } from "../router/sequence-group.js";
import { entryTtlMs, type JournalWrite, type RedisStore } from "./redis-store.js";

/** A gateway that dies loses at most this much generation, which the next one repeats. */
const flushIntervalMs = 500;
/** Redis serves nobody else while a script runs. */
const writesPerCall = 500;

/** Keeps the tokens of open requests, so that a retry continues where the request was. Redis, if given, has a copy. */
export class Journal {
  private readonly entries = new Map<string, JournalEntry>();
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
  async open(spec: JournalEntrySpec, resumable: boolean): Promise<JournalEntry> {
    const stored = resumable ? await this.adopt(spec) : undefined;
    const open = this.entries.get(spec.key);
    const snapshot = open?.snapshot ?? stored;
    if (snapshot && snapshot.fingerprint !== spec.fingerprint) {
      throw new HttpError(422, "idempotency_key_reused", "this Idempotency-Key belongs to a request with another body");
    }
    if (snapshot) this.context.metrics.resumed.inc();
    const entry = new JournalEntry({ ...spec, seed: snapshot?.seed ?? spec.seed }, snapshot?.chunks);
    this.entries.set(spec.key, entry);
    this.deletions.delete(spec.key);
    open?.spec.superseded();
    return entry;
  }

  holds(entry: JournalEntry): boolean {
    return this.entries.get(entry.spec.key) === entry;
  }

  delete(entry: JournalEntry): void {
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

  private async adopt({ key, fingerprint }: JournalEntrySpec): Promise<JournalSnapshot | undefined> {
    if (!this.store?.connected || this.entries.has(key) || this.deletions.has(key)) return undefined;
    try {
      return parseSnapshot(await this.store.adopt(key, fingerprint));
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
    for (const [key, { at }] of this.deletions) if (now - at > entryTtlMs) this.deletions.delete(key);
    if (!this.store?.connected) return;
    for (const deletions of batchesOf([...this.deletions], writesPerCall)) {
      await this.store.write(deletions.map(([key]): JournalWrite => ({ key, action: "delete", fields: [] })));
      for (const [key, deletion] of deletions) if (this.deletions.get(key) === deletion) this.deletions.delete(key);
    }
    for (const entries of batchesOf([...this.entries.values()], writesPerCall)) {
      await this.writeEntries(this.store, entries, now);
    }
  }

  private async writeEntries(store: RedisStore, entries: JournalEntry[], now: number): Promise<void> {
    const due = entries.flatMap((entry) => {
      const next = this.holds(entry) ? entry.pendingWrite(now) : undefined;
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

/** What an earlier try of a request left: its seed, and its chunks by `<prompt>.<sample>`. */
interface JournalSnapshot {
  fingerprint: string;
  seed: number;
  chunks: Map<string, OutputChunk[]>;
}

const tokenId = z.int().min(0);
/** JSON has no −∞. */
const logprob = z.number().or(z.null().transform(() => Number.NEGATIVE_INFINITY));

const chunkSchema = z
  .object({
    offset: z.int().min(0),
    tokenIds: z.array(tokenId),
    logprobs: z.array(logprob),
    topLogprobs: z.array(z.array(z.tuple([tokenId, logprob]))).optional(),
    weightVersion: z.string(),
    finishReason: z.enum(["stop", "length"]).optional(),
  })
  .refine(({ tokenIds, logprobs, topLogprobs = logprobs }) =>
    [logprobs, topLogprobs].every(({ length }) => length === tokenIds.length),
  );

/**
 * A stored entry has the fields `owner`, `fingerprint`, `seed`, and a JSON chunk at each `<prompt>.<sample>@<offset>`.
 * Throws if one is damaged.
 */
export function parseSnapshot(fields: Map<string, string>): JournalSnapshot | undefined {
  const fingerprint = fields.get("fingerprint");
  if (fingerprint === undefined) return undefined;
  const chunks = new Map<string, OutputChunk[]>();
  for (const [field, value] of fields) {
    const [name = "", offset] = field.split("@");
    if (offset === undefined) continue;
    if (!chunks.has(name)) chunks.set(name, []);
    chunks.get(name)?.push(chunkSchema.parse(JSON.parse(value)));
  }
  for (const list of chunks.values()) list.sort((a, b) => a.offset - b.offset);
  return { fingerprint, seed: z.int().parse(Number(fields.get("seed"))), chunks };
}

interface JournalEntrySpec {
  key: string;
  /** A digest of everything in the request that decides its tokens. */
  fingerprint: string;
  seed: number;
  /** Called when another try of the same request has taken the entry. */
  superseded(): void;
}

/** One open request in the journal. It reads the samples when a write is due, so a token costs it nothing. */
export class JournalEntry {
  private readonly samples = new Map<string, SampleBuffer>();
  /** What Redis is known to have, and since when. A sample's end counts as one more token. */
  private stored: { at: number; lengths: Map<string, number> } | undefined;

  constructor(
    readonly spec: JournalEntrySpec,
    private readonly inherited: JournalSnapshot["chunks"] = new Map(),
  ) {}

  get snapshot(): JournalSnapshot {
    const chunks = new Map([...this.samples].map(([name, sample]) => [name, sample.chunksFrom(0)]));
    return { fingerprint: this.spec.fingerprint, seed: this.spec.seed, chunks };
  }

  /** Gives the sample what an earlier try made of it, and journals it from here on. */
  track(prompt: number, sample: SampleBuffer): void {
    const name = `${prompt}.${sample.index}`;
    this.samples.set(name, sample);
    for (const chunk of this.inherited.get(name) ?? []) sample.accept(chunk);
    this.inherited.delete(name);
  }

  /** The write that brings Redis up to date, if one is due, and what to call once it is done. */
  pendingWrite(now: number): { write: JournalWrite; done(): void } | undefined {
    const { key, fingerprint, seed } = this.spec;
    const { stored } = this;
    const fields = stored ? [] : ["fingerprint", fingerprint, "seed", String(seed)];
    const lengths = new Map<string, number>();
    for (const [name, sample] of this.samples) {
      const from = stored?.lengths.get(name) ?? 0;
      const length = sample.tokenIds.length + (sample.finishReason ? 1 : 0);
      lengths.set(name, length);
      if (length === from) continue;
      for (const chunk of sample.chunksFrom(from)) fields.push(`${name}@${chunk.offset}`, JSON.stringify(chunk));
    }
    if (stored && fields.length === 0 && now - stored.at < entryTtlMs / 4) return undefined;
    return {
      write: { key, action: stored ? "append" : "create", fields },
      done: () => {
        this.stored = { at: now, lengths };
      },
    };
  }

  /** Redis has lost the entry, so the next write is of all of it. */
  rewrite(): void {
    this.stored = undefined;
  }
}
