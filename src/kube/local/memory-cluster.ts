import { randomUUID } from "node:crypto";
import { EventEmitter } from "node:events";
import { isDeepStrictEqual } from "node:util";
import { deviceResourceOf } from "../../api/gpu-pool.js";
import { isResourceKind, resourceDefinitions } from "../../api/kinds.js";
import { group } from "../../api/meta.js";
import type { Clock } from "../../support/clock.js";
import { range } from "../../support/collections.js";
import { ConflictError, type KubeClient, type KubeEvent, RejectedError, type WatchHandler } from "../client.js";
import {
  type Desired,
  isOwnedBy,
  isPodReady,
  type Kind,
  type KubeObject,
  keyString,
  type ObjectKey,
  type ObjectsByKind,
  ownerReferencesTo,
} from "../objects.js";

type EventListener = (about: KubeObject, event: KubeEvent) => void;

/** Local mode's cluster: objects in a map, with generations, finalizers and garbage collection but no schema checks. */
export class MemoryCluster implements KubeClient {
  private readonly kinds = new Map<Kind, Map<string, KubeObject>>();
  private readonly changes = new EventEmitter().setMaxListeners(0);
  private version = 0;

  constructor(private readonly clock: Clock) {}

  get<K extends Kind>(kind: K, key: ObjectKey): ObjectsByKind[K] | undefined {
    return this.kinds.get(kind)?.get(keyString(key)) as ObjectsByKind[K] | undefined;
  }

  list<K extends Kind>(kind: K): ObjectsByKind[K][] {
    return [...(this.kinds.get(kind)?.values() ?? [])] as ObjectsByKind[K][];
  }

  watch<K extends Kind>(kind: K, listener: WatchHandler<K>): () => void {
    this.changes.on(kind, listener);
    return () => this.changes.off(kind, listener);
  }

  onEvent(listener: EventListener): void {
    this.changes.on("Event", listener);
  }

  record(about: KubeObject, event: KubeEvent): void {
    this.changes.emit("Event", about, event);
  }

  async create<K extends Kind>(desired: Desired<K>): Promise<ObjectsByKind[K]> {
    if (this.get(desired.kind, desired.metadata))
      throw new ConflictError(`${desired.kind} ${desired.metadata.name} already exists`);
    return this.apply(desired);
  }

  async apply<K extends Kind>(desired: Desired<K>): Promise<ObjectsByKind[K]> {
    const stored: KubeObject | undefined = this.get(desired.kind, desired.metadata);
    const [spec, oldSpec] = [specOf(desired), specOf(stored)];
    const transitions = stored && isResourceKind(stored.kind) ? resourceDefinitions[stored.kind].transitions : [];
    const broken = transitions.find(({ holds }) => !holds(spec, oldSpec));
    if (broken) throw new RejectedError(broken.message);
    const metadata = {
      ...(stored?.metadata ?? { uid: randomUUID(), creationTimestamp: this.timestamp() }),
      ...desired.metadata,
      generation: (stored?.metadata.generation ?? 0) + Number(!isDeepStrictEqual(spec, oldSpec)),
    };
    return this.store({ ...stored, ...desired, metadata } as KubeObject) as ObjectsByKind[K];
  }

  /** This also takes the kinds whose status a kubelet or a built-in controller would write. */
  async updateStatus<K extends Kind>(object: ObjectsByKind[K] & { kind: K }): Promise<ObjectsByKind[K]> {
    const { status } = object as { status?: object };
    return this.store({ ...this.unchanged(object), status } as KubeObject) as ObjectsByKind[K];
  }

  async setFinalizers(object: KubeObject, finalizers: string[]): Promise<void> {
    const stored = this.unchanged(object);
    if (stored.metadata.deletionTimestamp && finalizers.length === 0) this.remove(stored);
    else this.store({ ...stored, metadata: { ...stored.metadata, finalizers } });
  }

  async delete({ kind, metadata }: KubeObject): Promise<void> {
    const stored = this.get(kind, metadata);
    if (stored?.metadata.uid !== metadata.uid) return;
    if (!stored.metadata.finalizers?.length) this.remove(stored);
    else this.store({ ...stored, metadata: { deletionTimestamp: this.timestamp(), ...stored.metadata } });
  }

  private unchanged({ kind, metadata }: KubeObject): KubeObject {
    const stored = this.get(kind, metadata);
    if (stored?.metadata.resourceVersion === metadata.resourceVersion) return stored;
    throw new ConflictError(`${kind} ${metadata.name} has changed since it was read`);
  }

  private store(object: KubeObject): KubeObject {
    const previous = this.get(object.kind, object.metadata);
    const next = plain(object);
    if (previous && isDeepStrictEqual(next, previous)) return previous;
    next.metadata.resourceVersion = String(++this.version);
    this.kinds.set(next.kind, (this.kinds.get(next.kind) ?? new Map()).set(keyString(next.metadata), next));
    this.changes.emit(next.kind, next, previous);
    return next;
  }

  private remove(object: KubeObject): void {
    this.kinds.get(object.kind)?.delete(keyString(object.metadata));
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

/** Runs each Deployment as one pod of the same name, since replicas could not share its port. */
export function runDeployments(cluster: MemoryCluster): void {
  cluster.watch("Deployment", (current, previous) => {
    if (!current || current.metadata.generation === previous?.metadata.generation) return;
    const { name, namespace } = current.metadata;
    const { metadata, spec } = current.spec.template;
    const old = cluster.get("Pod", current.metadata);
    if (old) void cluster.delete(old);
    const ownerReferences = ownerReferencesTo(current);
    void cluster.apply({
      apiVersion: "v1",
      kind: "Pod",
      metadata: { ...metadata, name, namespace, ownerReferences },
      spec,
    });
  });
  cluster.watch("Pod", (pod) => {
    const deployment = pod && cluster.get("Deployment", pod.metadata);
    if (!pod || !deployment) return;
    const observedGeneration = deployment.metadata.generation;
    const status = { observedGeneration, replicas: 1, updatedReplicas: 1, readyReplicas: Number(isPodReady(pod)) };
    void cluster.updateStatus<"Deployment">({ ...deployment, status });
  });
}

/** How many nodes a pool without `maxNodes` gets. They cost nothing until a service takes them. */
const nodesWithoutLimit = 16;

/** Stores a pool together with nodes that match it and no other. */
export async function createPoolWithNodes(cluster: MemoryCluster, pool: Desired<"GPUPool">): Promise<void> {
  const { name } = pool.metadata;
  const labels = { ...pool.spec.nodeSelector, [`${group}/pool`]: name };
  const allocatable = { [deviceResourceOf(pool.spec)]: String(pool.spec.devicesPerNode) };
  for (const index of range(pool.spec.maxNodes ?? nodesWithoutLimit)) {
    const metadata = { name: `${name}-${index}`, labels };
    const node = await cluster.create<"Node">({ apiVersion: "v1", kind: "Node", metadata, spec: {} });
    await cluster.updateStatus<"Node">({ ...node, status: { allocatable } });
  }
  await cluster.create<"GPUPool">({ ...pool, spec: { ...pool.spec, nodeSelector: labels } });
}
