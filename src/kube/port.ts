import type { ResourceKind } from "../api/kinds.js";
import type { AnyObject, Draft, Kind, ObjectKey, Objects } from "./objects.js";

/** `previous` is absent for a new object, and `current` for one that has gone. When both are there, so is one UID. */
export type Listener<K extends Kind> = (current: Objects[K] | undefined, previous: Objects[K] | undefined) => void;

export interface ClusterEvent {
  type: "Normal" | "Warning";
  reason: string;
  message: string;
}

/**
 * All that controllers know of a cluster. Kubernetes and local mode each implement it.
 *
 * Reads come from a cache that is full before any controller starts, and what they return must not be changed.
 * Once a write has resolved, the cache shows it or something newer, and listeners have been told.
 */
export interface Cluster {
  get<K extends Kind>(kind: K, key: ObjectKey): Objects[K] | undefined;
  /** Every object of the kind, in no order. A controller that looks things up often keeps an index by `watch`. */
  list<K extends Kind>(kind: K): Objects[K][];
  /** Tells of later changes, after the cache has them. Returns a function that stops it. */
  watch<K extends Kind>(kind: K, listener: Listener<K>): () => void;

  /** Rejects with `Conflict` if the name is taken. */
  create<K extends Kind>(draft: Draft<K>): Promise<Objects[K]>;
  /** Creates or updates, by forced server-side apply under one field manager. */
  apply<K extends Kind>(draft: Draft<K>): Promise<Objects[K]>;
  /** Replaces the status. Rejects with `Conflict` if the object has changed or gone since it was read. */
  updateStatus<K extends ResourceKind>(object: Objects[K] & { kind: K }): Promise<Objects[K]>;
  /** Rejects with `Conflict` like `updateStatus`. */
  setFinalizers(object: AnyObject, finalizers: string[]): Promise<void>;
  /** Deletes the object with this UID, and in the background what it owns. One that has gone is no error. */
  delete(object: AnyObject): Promise<void>;
  /** Best effort: it never throws or waits. */
  record(about: AnyObject, event: ClusterEvent): void;
}

/** A write that lost a race. Read again and retry. */
export class Conflict extends Error {
  override readonly name: string = "Conflict";
}

/** A write that validation, admission, quota or RBAC turned down. Its message is for the resource's status. */
export class Refused extends Error {
  override readonly name: string = "Refused";
}
