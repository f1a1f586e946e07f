import { EventEmitter, setMaxListeners } from "node:events";
import type { ResourceKind } from "../api/kinds.js";
import type { Clock } from "../support/clock.js";
import type { Logger } from "../support/log.js";
import { ConflictError, type KubeClient, type KubeEvent, RejectedError, type WatchHandler } from "./client.js";
import { EventRecorder } from "./event-recorder.js";
import { Informer } from "./informer.js";
import {
  type Desired,
  hasLabels,
  type Kind,
  type KubeObject,
  managedBy,
  type ObjectKey,
  type ObjectsByKind,
} from "./objects.js";
import { hasStatus, type RestClient, resourcePath, restMappingOf, StatusError, watchedKinds } from "./rest-client.js";

export interface CachedClientOptions {
  /** The namespace to watch. By default all are watched. */
  namespace?: string;
  onWatchFailure?(kind: Kind): void;
  clock: Clock;
  log: Logger;
}

const labelSelector = Object.entries(managedBy)
  .map((pair) => pair.join("="))
  .join();

/** Reads from one informer per kind and writes to the API server. Each write's response goes into the cache at once. */
export class CachedClient implements KubeClient {
  readonly events: EventRecorder;
  private readonly informers: { [K in Kind]: Informer<ObjectsByKind[K]> };
  private readonly changes = new EventEmitter().setMaxListeners(0);

  constructor(
    private readonly rest: RestClient,
    private readonly options: CachedClientOptions,
  ) {
    this.events = new EventRecorder(rest, options.clock, options.log);
    const informers = watchedKinds.map((kind) => [kind, this.createInformer(kind)]);
    this.informers = Object.fromEntries(informers);
  }

  /** Runs the informers until `signal` aborts. Resolves when all have synced, or when it aborts. */
  async start(signal: AbortSignal): Promise<void> {
    setMaxListeners(0, signal);
    const informers = Object.values(this.informers);
    await Promise.all(informers.map((informer) => Promise.race([informer.synced, informer.run(signal)])));
  }

  get<K extends Kind>(kind: K, { name, namespace }: ObjectKey): ObjectsByKind[K] | undefined {
    return this.informers[kind].get(name, restMappingOf(kind).namespaced ? namespace : undefined);
  }

  list<K extends Kind>(kind: K): ObjectsByKind[K][] {
    return this.informers[kind].list();
  }

  watch<K extends Kind>(kind: K, listener: WatchHandler<K>): () => void {
    this.changes.on(kind, listener);
    return () => this.changes.off(kind, listener);
  }

  create<K extends Kind>(desired: Desired<K>): Promise<ObjectsByKind[K]> {
    return this.write(
      desired.kind,
      this.rest.create(resourcePath(restMappingOf(desired.kind), desired.metadata.namespace), desired),
    );
  }

  async apply<K extends Kind>(desired: Desired<K>): Promise<ObjectsByKind[K]> {
    const { kind, metadata } = desired;
    // A forced apply would take over a user's object of the same name, and delete it along with its new owner.
    if (restMappingOf(kind).shared && !this.get(kind, metadata)) {
      const existing = await this.rest.find<KubeObject>(pathTo(desired));
      if (existing && !hasLabels(existing, managedBy)) {
        throw new RejectedError(
          `the ${kind} ${metadata.name} already exists and is not moeshift's; rename one of the two`,
        );
      }
    }
    return this.write(kind, this.rest.apply(pathTo(desired), desired));
  }

  updateStatus<K extends ResourceKind>(object: ObjectsByKind[K] & { kind: K }): Promise<ObjectsByKind[K]> {
    return this.write<K>(object.kind, this.rest.replace(`${pathTo(object)}/status`, object));
  }

  async setFinalizers(object: KubeObject, finalizers: string[]): Promise<void> {
    const metadata = { finalizers, resourceVersion: object.metadata.resourceVersion };
    await this.write(object.kind, this.rest.merge(pathTo(object), { metadata }));
    if (object.metadata.deletionTimestamp && finalizers.length === 0) this.informerOf(object.kind).forget(object);
  }

  async delete(object: KubeObject): Promise<void> {
    const options = { propagationPolicy: "Background", preconditions: { uid: object.metadata.uid } };
    const answer = await this.rest.delete<KubeObject>(pathTo(object), options).catch((error: unknown) => {
      if (!hasStatus(error, 404) && !hasStatus(error, 409)) throw clientError(error);
    });
    const informer = this.informerOf(object.kind);
    if (answer && isLingering(answer.metadata)) informer.observe(answer);
    else informer.forget(object);
  }

  record(about: KubeObject, event: KubeEvent): void {
    this.events.record(about, event);
  }

  private informerOf<K extends Kind>(kind: K): Informer<ObjectsByKind[K]> {
    return this.informers[kind];
  }

  private async write<K extends Kind>(kind: K, request: Promise<ObjectsByKind[K]>): Promise<ObjectsByKind[K]> {
    const written = await request.catch((error: unknown) => Promise.reject(clientError(error)));
    if (!restMappingOf(kind).shared || hasLabels(written, managedBy)) this.informerOf(kind).observe(written);
    return written;
  }

  private createInformer(kind: Kind): Informer<KubeObject> {
    const { namespace, onWatchFailure, clock, log } = this.options;
    const type = restMappingOf(kind);
    return new Informer<KubeObject>(this.rest, {
      path: resourcePath(type, type.namespaced ? namespace : undefined),
      selectors: type.shared ? { labelSelector } : {},
      trim,
      onChange: (before, after) => this.changes.emit(kind, after, before),
      onFailure: () => onWatchFailure?.(kind),
      clock,
      log,
    });
  }
}

function pathTo({ kind, metadata }: { kind: Kind; metadata: ObjectKey }): string {
  return resourcePath(restMappingOf(kind), metadata.namespace, metadata.name);
}

/** Keeps only the parts of a Node's status that are used, since most of it is the list of images. */
function trim<Item extends KubeObject>(object: Item): Item {
  if (object.kind !== "Node") return object;
  return { ...object, status: { allocatable: object.status?.allocatable, conditions: object.status?.conditions } };
}

function isLingering(metadata: { finalizers?: string[]; deletionGracePeriodSeconds?: number }): boolean {
  return Boolean(metadata.finalizers?.length || metadata.deletionGracePeriodSeconds);
}

function clientError(error: unknown): unknown {
  if (!(error instanceof StatusError)) return error;
  if (error.status === 404 || error.status === 409) return new ConflictError(error.message);
  // Server-side apply answers an unknown or mistyped field with status 500.
  const isRefusal = [400, 403, 413, 422].includes(error.status) || error.message.includes("typed patch object");
  return isRefusal ? new RejectedError(error.message) : error;
}
