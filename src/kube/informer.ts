import { type Clock, sleep } from "../support/clock.js";
import { messageOf } from "../support/errors.js";
import type { Logger } from "../support/log.js";
import { keyString } from "./objects.js";
import { hasStatus, type QueryParams, type RestClient, StatusError } from "./rest-client.js";

export interface StoredObject {
  metadata: { name: string; namespace?: string; uid?: string; resourceVersion?: string; managedFields?: unknown };
}

interface Page<Item> {
  kind: string;
  apiVersion: string;
  metadata: { resourceVersion: string; continue?: string };
  items: Item[];
}

type WatchEvent<Item> =
  | { type: "ADDED" | "MODIFIED" | "DELETED" | "BOOKMARK"; object: Item }
  | { type: "ERROR"; object: { code: number; message: string } };

export interface InformerOptions<Item> {
  path: string;
  selectors?: QueryParams;
  /** `before` is absent for a new object and `after` for a deleted one. The two always share a UID. */
  onChange(before: Item | undefined, after: Item | undefined): void;
  /** Strips an object before it is cached, like client-go's transform function. */
  trim?(item: Item): Item;
  onFailure?(): void;
  clock: Clock;
  log: Logger;
}

/** The server is asked to end each watch after this long, so a longer silence means a dead connection. */
const watchSeconds = 45;
const silenceMs = (watchSeconds + 15) * 1000;
const backoffMs = { least: 250, most: 15_000 };

const versionOf = (item: StoredObject): bigint => BigInt(item.metadata.resourceVersion ?? 0);

/** Lists and watches one collection into a cache. It survives silent connections, resets and expired versions. */
export class Informer<Item extends StoredObject> {
  /** Resolves once the first list is in. */
  readonly synced: Promise<void>;
  private markSynced = (): void => {};
  private readonly items = new Map<string, Item>();
  /** UIDs that we deleted, whose deletion the watch has yet to report. */
  private readonly deleted = new Set<string | undefined>();
  /** Every change up to this version has been seen. */
  private version = 0n;

  constructor(
    private readonly api: Pick<RestClient, "get" | "lines">,
    private readonly options: InformerOptions<Item>,
  ) {
    this.synced = new Promise((resolve) => {
      this.markSynced = resolve;
    });
  }

  get(name: string, namespace?: string): Item | undefined {
    return this.items.get(keyString({ name, namespace }));
  }

  list(): Item[] {
    return [...this.items.values()];
  }

  /** Caches the response to a write ahead of the watch, so that a writer always reads what it wrote. */
  observe(item: Item): void {
    if (versionOf(item) > this.version) this.store(item);
  }

  /** Like `observe`, for a write that removed the object. */
  forget(item: Item): void {
    if (this.get(item.metadata.name, item.metadata.namespace)?.metadata.uid !== item.metadata.uid) return;
    this.remove(item);
    this.deleted.add(item.metadata.uid);
  }

  async run(signal: AbortSignal): Promise<void> {
    const { clock, log, path } = this.options;
    let listed = false;
    let failures = 0;
    while (!signal.aborted) {
      try {
        if (!listed) await this.relist();
        listed = true;
        await this.watch(signal);
        failures = 0;
      } catch (error) {
        if (signal.aborted) return;
        // 410: our version has been compacted away. 504: it is ahead of the server's, as after a restore.
        if (hasStatus(error, 410) || hasStatus(error, 504)) listed = false;
        failures += 1;
        this.options.onFailure?.();
        log.warn({ path, cause: messageOf(error) }, "watch interrupted");
      }
      await sleep(clock, Math.min(backoffMs.least * 2 ** failures, backoffMs.most), signal).catch(() => {});
    }
  }

  private async relist(): Promise<void> {
    const knownBefore = new Map(this.items);
    this.deleted.clear();
    const { items, version } = await listAll<Item>(this.api, this.options.path, this.options.selectors);
    const present = new Set(items.map(({ metadata }) => keyString(metadata)));
    // An object that was written while the list was in flight is newer than the list. Otherwise the list wins.
    const isOlder = (key: string): boolean => this.items.get(key) === knownBefore.get(key);
    for (const [key, item] of knownBefore) if (!present.has(key) && isOlder(key)) this.remove(item);
    for (const item of items) this.store(item, isOlder(keyString(item.metadata)));
    this.version = BigInt(version);
    this.markSynced();
  }

  private async watch(signal: AbortSignal): Promise<void> {
    const { clock, path, selectors } = this.options;
    const connection = new AbortController();
    const disconnect = (): void => connection.abort(new Error(`nothing was heard for ${silenceMs / 1000} s`));
    const query = {
      ...selectors,
      watch: true,
      allowWatchBookmarks: true,
      resourceVersion: `${this.version}`,
      timeoutSeconds: watchSeconds,
    };
    let cancelTimer = clock.after(silenceMs, disconnect);
    signal.addEventListener("abort", disconnect);
    try {
      signal.throwIfAborted();
      for await (const event of this.api.lines<WatchEvent<Item>>(path, query, connection.signal)) {
        cancelTimer();
        cancelTimer = clock.after(silenceMs, disconnect);
        if (event.type === "ERROR") throw new StatusError(event.object.code, event.object.message);
        if (event.type === "DELETED") this.remove(event.object);
        else if (event.type !== "BOOKMARK") this.store(event.object);
        this.version = versionOf(event.object);
      }
    } catch (error) {
      throw connection.signal.reason ?? error;
    } finally {
      cancelTimer();
      signal.removeEventListener("abort", disconnect);
    }
  }

  private store(received: Item, evenIfOlder = false): void {
    const key = keyString(received.metadata);
    const known = this.items.get(key);
    if (this.deleted.has(received.metadata.uid)) return;
    if (known && versionOf(known) === versionOf(received)) return;
    if (known && versionOf(known) > versionOf(received) && !evenIfOlder) return;
    if (known && known.metadata.uid !== received.metadata.uid) this.remove(known);
    const { managedFields: _, ...metadata } = received.metadata;
    const whole = { ...received, metadata };
    const item = this.options.trim?.(whole) ?? whole;
    const before = this.items.get(key);
    this.items.set(key, item);
    this.notify(before, item);
  }

  private remove({ metadata }: Item): void {
    this.deleted.delete(metadata.uid);
    const known = this.get(metadata.name, metadata.namespace);
    if (!known || known.metadata.uid !== metadata.uid) return;
    this.items.delete(keyString(metadata));
    this.notify(known, undefined);
  }

  private notify(before: Item | undefined, after: Item | undefined): void {
    try {
      this.options.onChange(before, after);
    } catch (error) {
      this.options.log.error({ path: this.options.path, err: error }, "a watch handler failed");
    }
  }
}

/** Every page of a collection. Items of built-in kinds come without their kind, which is put back. */
async function listAll<Item>(
  api: Pick<RestClient, "get">,
  path: string,
  selectors?: QueryParams,
): Promise<{ items: Item[]; version: string }> {
  const items: Item[] = [];
  for (let next: string | undefined; ; ) {
    const page: Page<Item> = await api.get(path, { ...selectors, limit: 500, continue: next });
    const type = { apiVersion: page.apiVersion, kind: page.kind.replace(/List$/, "") };
    for (const item of page.items) items.push({ ...type, ...item });
    next = page.metadata.continue;
    if (!next) return { items, version: page.metadata.resourceVersion };
  }
}
