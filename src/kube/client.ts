import type { ResourceKind } from "../api/kinds.js";
import { type Desired, type Kind, type KubeObject, keyString, type ObjectKey, type ObjectsByKind } from "./objects.js";

/** `previous` is absent for a new object, and `current` for a deleted one. If both are given, they share a UID. */
export type WatchHandler<K extends Kind> = (
  current: ObjectsByKind[K] | undefined,
  previous: ObjectsByKind[K] | undefined,
) => void;

export interface KubeEvent {
  type: "Normal" | "Warning";
  reason: string;
  message: string;
}

/**
 * The reconcilers' access to the cluster, like controller-runtime's client. `CachedClient` implements it on Kubernetes,
 * and `MemoryCluster` in local mode.
 *
 * Reads come from a cache that is synced before any reconciler starts, and what they return must not be mutated. Once a
 * write has resolved, the cache shows it or something newer, and watch handlers have been called.
 */
export interface KubeClient {
  get<K extends Kind>(kind: K, key: ObjectKey): ObjectsByKind[K] | undefined;
  /** Every object of the kind, in no order. For frequent look-ups, use an `Indexer`. */
  list<K extends Kind>(kind: K): ObjectsByKind[K][];
  /** Calls the handler at every later change, after the cache has it. Returns a function that stops the watch. */
  watch<K extends Kind>(kind: K, listener: WatchHandler<K>): () => void;

  /** Rejects with `ConflictError` if the name is taken. */
  create<K extends Kind>(desired: Desired<K>): Promise<ObjectsByKind[K]>;
  /** Creates or updates, by forced server-side apply under one field manager. */
  apply<K extends Kind>(desired: Desired<K>): Promise<ObjectsByKind[K]>;
  /** Replaces the status. Rejects with `ConflictError` if the object has changed or gone since it was read. */
  updateStatus<K extends ResourceKind>(object: ObjectsByKind[K] & { kind: K }): Promise<ObjectsByKind[K]>;
  /** Rejects with `ConflictError`, as `updateStatus` does. */
  setFinalizers(object: KubeObject, finalizers: string[]): Promise<void>;
  /** Deletes the object with this UID, and in the background what it owns. It is no error if the object is gone. */
  delete(object: KubeObject): Promise<void>;
  /** Records an Event. This is best effort: it never throws or waits. */
  record(about: KubeObject, event: KubeEvent): void;
}

/** A write that lost a race. Read again and retry. */
export class ConflictError extends Error {
  override readonly name: string = "ConflictError";
}

/** A write that validation, admission, quota or RBAC turned down. Its message is for the resource's status. */
export class RejectedError extends Error {
  override readonly name: string = "RejectedError";
}

/** Calls `enqueue` with the key that a changed object maps to, like controller-runtime's `EnqueueRequestsFromMapFunc`. */
export function watchMapped<K extends Kind>(
  client: KubeClient,
  kind: K,
  keyOf: (object: ObjectsByKind[K]) => ObjectKey | undefined,
  enqueue: (key: ObjectKey) => void,
): () => void {
  return client.watch(kind, (current, previous) => {
    const object = current ?? previous;
    const key = object && keyOf(object);
    if (key) enqueue(key);
  });
}

/** Indexes the objects of one kind by the object that they belong to, so that a reconcile need not list them all. */
export class Indexer<K extends Kind> {
  private readonly groups = new Map<string, Map<string, ObjectsByKind[K]>>();
  readonly close: () => void;

  constructor(client: KubeClient, kind: K, parentOf: (object: ObjectsByKind[K]) => ObjectKey | undefined) {
    const update = (object: ObjectsByKind[K], exists: boolean): void => {
      const parent = parentOf(object);
      if (!parent) return;
      const group = this.groups.get(keyString(parent)) ?? new Map<string, ObjectsByKind[K]>();
      if (exists) group.set(object.metadata.uid, object);
      else group.delete(object.metadata.uid);
      if (group.size > 0) this.groups.set(keyString(parent), group);
      else this.groups.delete(keyString(parent));
    };
    for (const object of client.list(kind)) update(object, true);
    this.close = client.watch(kind, (current, previous) => {
      if (previous) update(previous, false);
      if (current) update(current, true);
    });
  }

  of(parent: ObjectKey): ObjectsByKind[K][] {
    return [...(this.groups.get(keyString(parent))?.values() ?? [])];
  }
}
