import { randomUUID } from "node:crypto";
import { EventEmitter } from "node:events";
import { isDeepStrictEqual } from "node:util";
import { definitions, isResourceKind } from "../api/kinds.js";
import {
  type AnyObject,
  type Draft,
  isOwnedBy,
  type Kind,
  keyText,
  type ObjectKey,
  type Objects,
} from "../kube/objects.js";
import { type Cluster, type ClusterEvent, Conflict, type Listener, Refused } from "../kube/port.js";
import type { Clock } from "../support/clock.js";

type EventListener = (about: AnyObject, event: ClusterEvent) => void;

/** The cluster port over a map, with generations, finalizers and garbage collection. Drafts are taken as valid. */
export class MemoryCluster implements Cluster {
  private readonly kinds = new Map<Kind, Map<string, AnyObject>>();
  private readonly changes = new EventEmitter().setMaxListeners(0);
  private version = 0;

  constructor(private readonly clock: Clock) {}

  get<K extends Kind>(kind: K, key: ObjectKey): Objects[K] | undefined {
    return this.kinds.get(kind)?.get(keyText(key)) as Objects[K] | undefined;
  }

  list<K extends Kind>(kind: K): Objects[K][] {
    return [...(this.kinds.get(kind)?.values() ?? [])] as Objects[K][];
  }

  watch<K extends Kind>(kind: K, listener: Listener<K>): () => void {
    this.changes.on(kind, listener);
    return () => this.changes.off(kind, listener);
  }

  onEvent(listener: EventListener): void {
    this.changes.on("Event", listener);
  }

  record(about: AnyObject, event: ClusterEvent): void {
    this.changes.emit("Event", about, event);
  }

  async create<K extends Kind>(draft: Draft<K>): Promise<Objects[K]> {
    if (this.get(draft.kind, draft.metadata)) throw new Conflict(`${draft.kind} ${draft.metadata.name} already exists`);
    return this.apply(draft);
  }

  async apply<K extends Kind>(draft: Draft<K>): Promise<Objects[K]> {
    const stored: AnyObject | undefined = this.get(draft.kind, draft.metadata);
    const [spec, oldSpec] = [specOf(draft), specOf(stored)];
    const transitions = stored && isResourceKind(stored.kind) ? definitions[stored.kind].transitions : [];
    const broken = transitions.find(({ holds }) => !holds(spec, oldSpec));
    if (broken) throw new Refused(broken.message);
    const metadata = {
      ...(stored?.metadata ?? { uid: randomUUID(), creationTimestamp: this.timestamp() }),
      ...draft.metadata,
      generation: (stored?.metadata.generation ?? 0) + Number(!isDeepStrictEqual(spec, oldSpec)),
    };
    return this.store({ ...stored, ...draft, metadata } as AnyObject) as Objects[K];
  }

  /** Also for the kinds whose status a kubelet or a built-in controller would write. */
  async updateStatus<K extends Kind>(object: Objects[K] & { kind: K }): Promise<Objects[K]> {
    const { status } = object as { status?: object };
    return this.store({ ...this.unchanged(object), status } as AnyObject) as Objects[K];
  }

  async setFinalizers(object: AnyObject, finalizers: string[]): Promise<void> {
    const stored = this.unchanged(object);
    if (stored.metadata.deletionTimestamp && finalizers.length === 0) this.remove(stored);
    else this.store({ ...stored, metadata: { ...stored.metadata, finalizers } });
  }

  async delete({ kind, metadata }: AnyObject): Promise<void> {
    const stored = this.get(kind, metadata);
    if (stored?.metadata.uid !== metadata.uid) return;
    if (!stored.metadata.finalizers?.length) this.remove(stored);
    else this.store({ ...stored, metadata: { deletionTimestamp: this.timestamp(), ...stored.metadata } });
  }

  private unchanged({ kind, metadata }: AnyObject): AnyObject {
    const stored = this.get(kind, metadata);
    if (stored?.metadata.resourceVersion === metadata.resourceVersion) return stored;
    throw new Conflict(`${kind} ${metadata.name} has changed since it was read`);
  }

  private store(object: AnyObject): AnyObject {
    const previous = this.get(object.kind, object.metadata);
    const next = plain(object);
    if (previous && isDeepStrictEqual(next, previous)) return previous;
    next.metadata.resourceVersion = String(++this.version);
    this.kinds.set(next.kind, (this.kinds.get(next.kind) ?? new Map()).set(keyText(next.metadata), next));
    this.changes.emit(next.kind, next, previous);
    return next;
  }

  private remove(object: AnyObject): void {
    this.kinds.get(object.kind)?.delete(keyText(object.metadata));
    this.changes.emit(object.kind, undefined, object);
    const everything = [...this.kinds.values()].flatMap((objects) => [...objects.values()]);
    for (const child of everything) if (isOwnedBy(child, object)) void this.delete(child);
  }

  private timestamp(): string {
    return new Date(this.clock.now()).toISOString();
  }
}

/** As it would come back over the wire: a copy, with no undefined field. */
function plain<T>(value: T): T {
  return JSON.parse(JSON.stringify(value));
}

function specOf(object: object | undefined): unknown {
  return object && "spec" in object ? plain(object.spec) : undefined;
}
