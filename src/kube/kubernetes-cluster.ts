import { setMaxListeners } from "node:events";
import type { ResourceKind } from "../api/kinds.js";
import type { Clock } from "../support/clock.js";
import type { Logger } from "../support/log.js";
import { type ApiClient, ApiError, hasStatus, pathOf } from "./api-client.js";
import { EventRecorder } from "./events.js";
import {
  type AnyObject,
  type Draft,
  hasLabels,
  type Kind,
  managedBy,
  type ObjectKey,
  type Objects,
} from "./objects.js";
import { type Cluster, type ClusterEvent, Conflict, type Listener, Refused } from "./port.js";
import { Reflector } from "./reflector.js";
import { kinds, typeOf } from "./resource-types.js";

export interface ClusterOptions {
  /** Without it, every namespace. */
  namespace?: string;
  onWatchFailure?(kind: Kind): void;
  clock: Clock;
  log: Logger;
}

interface Cache<K extends Kind> {
  reflector: Reflector<Objects[K]>;
  listeners: Set<Listener<K>>;
}

const labelSelector = Object.entries(managedBy)
  .map((pair) => pair.join("="))
  .join();

/** The cluster port on a Kubernetes API server. */
export class KubernetesCluster implements Cluster {
  readonly events: EventRecorder;
  private readonly caches: { [K in Kind]: Cache<K> };

  constructor(
    private readonly api: ApiClient,
    private readonly options: ClusterOptions,
  ) {
    this.events = new EventRecorder(api, options.clock, options.log);
    this.caches = Object.fromEntries(kinds.map((kind) => [kind, this.cacheOf(kind)])) as typeof this.caches;
  }

  /** Watches until `signal` aborts. Resolves when every cache is full, or when it aborts. */
  async start(signal: AbortSignal): Promise<void> {
    setMaxListeners(0, signal);
    const reflectors = Object.values(this.caches).map(({ reflector }) => reflector);
    await Promise.all(reflectors.map((reflector) => Promise.race([reflector.synced, reflector.run(signal)])));
  }

  get<K extends Kind>(kind: K, { name, namespace }: ObjectKey): Objects[K] | undefined {
    return this.caches[kind].reflector.get(name, typeOf(kind).namespaced ? namespace : undefined);
  }

  list<K extends Kind>(kind: K): Objects[K][] {
    return this.caches[kind].reflector.list();
  }

  watch<K extends Kind>(kind: K, listener: Listener<K>): () => void {
    const { listeners } = this.caches[kind];
    listeners.add(listener);
    return () => listeners.delete(listener);
  }

  create<K extends Kind>(draft: Draft<K>): Promise<Objects[K]> {
    return this.write(draft.kind, this.api.create(pathOf(typeOf(draft.kind), draft.metadata.namespace), draft));
  }

  async apply<K extends Kind>(draft: Draft<K>): Promise<Objects[K]> {
    const { kind, metadata } = draft;
    // A forced apply would take over a user's object of the same name, and delete it along with its new owner.
    if (typeOf(kind).shared && !this.get(kind, metadata)) {
      const existing = await this.api.find<AnyObject>(pathTo(draft));
      if (existing && !hasLabels(existing, managedBy)) {
        throw new Refused(`the ${kind} ${metadata.name} already exists and is not moeshift's; rename one of the two`);
      }
    }
    return this.write(kind, this.api.apply(pathTo(draft), draft));
  }

  updateStatus<K extends ResourceKind>(object: Objects[K] & { kind: K }): Promise<Objects[K]> {
    return this.write<K>(object.kind, this.api.replace(`${pathTo(object)}/status`, object));
  }

  async setFinalizers(object: AnyObject, finalizers: string[]): Promise<void> {
    const metadata = { finalizers, resourceVersion: object.metadata.resourceVersion };
    await this.write(object.kind, this.api.merge(pathTo(object), { metadata }));
    if (object.metadata.deletionTimestamp && finalizers.length === 0) this.reflectorOf(object.kind).forget(object);
  }

  async delete(object: AnyObject): Promise<void> {
    const options = { propagationPolicy: "Background", preconditions: { uid: object.metadata.uid } };
    const answer = await this.api.delete<AnyObject>(pathTo(object), options).catch((error: unknown) => {
      if (!hasStatus(error, 404) && !hasStatus(error, 409)) throw portError(error);
    });
    const reflector = this.reflectorOf(object.kind);
    if (answer && isLingering(answer.metadata)) reflector.observe(answer);
    else reflector.forget(object);
  }

  record(about: AnyObject, event: ClusterEvent): void {
    this.events.record(about, event);
  }

  private reflectorOf<K extends Kind>(kind: K): Reflector<Objects[K]> {
    return this.caches[kind].reflector;
  }

  private async write<K extends Kind>(kind: K, request: Promise<Objects[K]>): Promise<Objects[K]> {
    const written = await request.catch((error: unknown) => Promise.reject(portError(error)));
    if (!typeOf(kind).shared || hasLabels(written, managedBy)) this.reflectorOf(kind).observe(written);
    return written;
  }

  private cacheOf<K extends Kind>(kind: K): Cache<K> {
    const { namespace, onWatchFailure, clock, log } = this.options;
    const type = typeOf(kind);
    const listeners = new Set<Listener<K>>();
    const reflector = new Reflector<Objects[K]>(this.api, {
      path: pathOf(type, type.namespaced ? namespace : undefined),
      selectors: type.shared ? { labelSelector } : {},
      trim,
      onChange(before, after): void {
        for (const listener of listeners) listener(after, before);
      },
      onFailure: () => onWatchFailure?.(kind),
      clock,
      log,
    });
    return { reflector, listeners };
  }
}

function pathTo({ kind, metadata }: { kind: Kind; metadata: ObjectKey }): string {
  return pathOf(typeOf(kind), metadata.namespace, metadata.name);
}

/** Most of a Node is its list of images. */
function trim<Item extends AnyObject>(object: Item): Item {
  if (object.kind !== "Node") return object;
  return { ...object, status: { allocatable: object.status?.allocatable, conditions: object.status?.conditions } };
}

function isLingering(metadata: { finalizers?: string[]; deletionGracePeriodSeconds?: number }): boolean {
  return Boolean(metadata.finalizers?.length || metadata.deletionGracePeriodSeconds);
}

function portError(error: unknown): unknown {
  if (!(error instanceof ApiError)) return error;
  if (error.status === 404 || error.status === 409) return new Conflict(error.message);
  // Server-side apply answers an unknown or mistyped field with status 500.
  const isRefusal = [400, 403, 413, 422].includes(error.status) || error.message.includes("typed patch object");
  return isRefusal ? new Refused(error.message) : error;
}
