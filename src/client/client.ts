import { definitions, isResourceKind, type ResourceKind, type Resources } from "../api/kinds.js";
import type { Manifest } from "../api/manifest.js";
import { nameSchema } from "../api/values.js";
import { pathOf } from "../kube/api-client.js";
import { typeOf } from "../kube/resource-types.js";
import { sleep, systemClock } from "../support/clock.js";
import { DeadlineError, InputError } from "../support/errors.js";
import { RequestError } from "./request-error.js";
import { clusterTransport, localTransport, type Transport } from "./transport.js";

export interface ConnectOptions {
  /** A gateway of `moeshift up`. Without it, the kubeconfig or the pod's service account. */
  server?: string | undefined;
  /** A kubeconfig context, if not the current one. */
  context?: string | undefined;
  namespace?: string | undefined;
}

/** A name in the client's namespace, or an object's `metadata`. */
export type Name = string | { name: string; namespace?: string };

export interface WaitOptions {
  timeoutMs: number;
  signal?: AbortSignal | undefined;
}

export interface Client {
  /** Absent only in local mode. `list` then covers every namespace, and the other calls mean `default`. */
  readonly namespace: string | undefined;
  list<K extends ResourceKind>(kind: K, options?: { allNamespaces?: boolean }): Promise<Resources[K][]>;
  get<K extends ResourceKind>(kind: K, name: Name): Promise<Resources[K] | undefined>;
  create<K extends ResourceKind>(manifest: Manifest<K> & { kind: K }): Promise<Resources[K]>;
  /** One that has already gone is no error. */
  delete(kind: ResourceKind, name: Name): Promise<void>;
  /** Reads the object until `holds` is true of it. Rejects if it does not exist, or with a `DeadlineError`. */
  waitFor<K extends ResourceKind>(
    kind: K,
    name: Name,
    holds: (resource: Resources[K]) => boolean,
    options: WaitOptions,
  ): Promise<Resources[K]>;
}

export async function connect({ server, context, namespace }: ConnectOptions = {}): Promise<Client> {
  if (server !== undefined) return clientOver(localTransport(server), namespace || undefined);
  const cluster = await clusterTransport(context);
  return clientOver(cluster.transport, namespace || cluster.namespace);
}

function clientOver(call: Transport, namespace: string | undefined): Client {
  const keyOf = (name: Name): Exclude<Name, string> => (typeof name === "object" ? name : { name });
  const homeOf = (name: Name): string => keyOf(name).namespace ?? namespace ?? "default";
  const callOn = (method: "GET" | "DELETE", kind: ResourceKind, name: Name): Promise<unknown> =>
    call(method, pathTo(kind, homeOf(name), checked(keyOf(name).name))).catch((error) => {
      if (!(error instanceof RequestError && error.status === 404)) throw error;
    });
  const get: Client["get"] = async (kind, name) => (await callOn("GET", kind, name)) as Resources[typeof kind];
  return {
    namespace,
    get,
    async list(kind, { allNamespaces } = {}) {
      const answer = await call("GET", pathTo(kind, allNamespaces ? undefined : namespace));
      return (answer as { items: Resources[typeof kind][] }).items;
    },
    async create(manifest) {
      const path = pathTo(manifest.kind, homeOf(manifest.metadata));
      return (await call("POST", path, manifest)) as Resources[typeof manifest.kind];
    },
    delete: async (kind, name) => void (await callOn("DELETE", kind, name)),
    async waitFor(kind, name, holds, { timeoutMs, signal }) {
      if (!(timeoutMs >= 0)) throw new InputError("waitFor needs timeoutMs, the longest that it may wait");
      const subject = `${kind} ${keyOf(name).name}`;
      for (const startedMs = systemClock.now(); ; ) {
        const resource = await get(kind, name);
        if (!resource) throw new RequestError(`there is no ${subject}; it may have been deleted`, 404);
        if (holds(resource)) return resource;
        const waitedMs = systemClock.now() - startedMs;
        if (waitedMs >= timeoutMs) throw new DeadlineError(`${subject} was not as awaited within ${timeoutMs} ms`);
        await sleep(systemClock, Math.min(200 + waitedMs / 20, 2000, timeoutMs - waitedMs), signal);
      }
    },
  };
}

function pathTo(kind: ResourceKind, namespace: string | undefined, name?: string): string {
  if (!isResourceKind(kind)) throw new InputError(`the kind must be one of ${Object.keys(definitions).join(", ")}`);
  const type = typeOf(kind);
  return pathOf(type, type.namespaced && namespace !== undefined ? checked(namespace) : undefined, name);
}

/** An empty name would address the whole collection, and a `delete` would then take all of it. */
function checked(name: string): string {
  if (nameSchema.safeParse(name).success) return name;
  throw new InputError(`${JSON.stringify(name)} is not the name of a Kubernetes object`);
}
