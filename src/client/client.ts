import { nameSchema } from "../api/fields.js";
import { isResourceKind, type ResourceKind, type Resources, resourceDefinitions } from "../api/kinds.js";
import type { Manifest } from "../api/validation.js";
import { RestClient, resourcePath, restMappingOf, StatusError } from "../kube/rest-client.js";
import { sleep, systemClock } from "../support/clock.js";
import { isRecord } from "../support/collections.js";
import { codeOf, DeadlineError, InputError, messageOf } from "../support/errors.js";

const requestTimeoutMs = 30_000;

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

/** Reads, creates and deletes moeshift's resources. */
export interface Client {
  /** Absent only in local mode. `list` then covers every namespace, and the other calls mean `default`. */
  readonly namespace: string | undefined;
  list<K extends ResourceKind>(kind: K, options?: { allNamespaces?: boolean }): Promise<Resources[K][]>;
  get<K extends ResourceKind>(kind: K, name: Name): Promise<Resources[K] | undefined>;
  create<K extends ResourceKind>(manifest: Manifest<K> & { kind: K }): Promise<Resources[K]>;
  /** Deleting an object that has already gone is no error. */
  delete(kind: ResourceKind, name: Name): Promise<void>;
  /** Reads the object until `holds` is true of it. Rejects if it does not exist, or with a `DeadlineError`. */
  waitFor<K extends ResourceKind>(
    kind: K,
    name: Name,
    holds: (resource: Resources[K]) => boolean,
    options: WaitOptions,
  ): Promise<Resources[K]>;
}

/** A call that the server refused, or that never reached it. */
export class RequestError extends InputError {
  override readonly name: string = "RequestError";

  constructor(
    message: string,
    /** The HTTP status of a refusal, such as 409 for a name that is taken. */
    readonly status?: number,
  ) {
    super(message);
  }
}

/** Calls the API server of a cluster or of local mode, which have the same paths. Its failures are `RequestError`s. */
type ApiCall = (method: "GET" | "POST" | "DELETE", path: string, body?: object) => Promise<unknown>;

/** Connects to the API server of a cluster, or of local mode. */
export async function connect({ server, context, namespace }: ConnectOptions = {}): Promise<Client> {
  if (server !== undefined) return clientOver(localApi(server), namespace || undefined);
  const cluster = await clusterApi(context);
  return clientOver(cluster.call, namespace || cluster.namespace);
}

function clientOver(call: ApiCall, namespace: string | undefined): Client {
  const keyOf = (name: Name): Exclude<Name, string> => (typeof name === "object" ? name : { name });
  const namespaceOf = (name: Name): string => keyOf(name).namespace ?? namespace ?? "default";
  const callOn = (method: "GET" | "DELETE", kind: ResourceKind, name: Name): Promise<unknown> =>
    call(method, pathTo(kind, namespaceOf(name), validName(keyOf(name).name))).catch((error) => {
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
      const path = pathTo(manifest.kind, namespaceOf(manifest.metadata));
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
  if (!isResourceKind(kind))
    throw new InputError(`the kind must be one of ${Object.keys(resourceDefinitions).join(", ")}`);
  const type = restMappingOf(kind);
  return resourcePath(type, type.namespaced && namespace !== undefined ? validName(namespace) : undefined, name);
}

/** An empty name would address the whole collection, and a `delete` would then take all of it. */
function validName(name: string): string {
  if (nameSchema.safeParse(name).success) return name;
  throw new InputError(`${JSON.stringify(name)} is not the name of a Kubernetes object`);
}

async function clusterApi(context?: string): Promise<{ call: ApiCall; namespace: string }> {
  // The Kubernetes library is slow to load, and local mode does without it.
  const { currentNamespace, loadKubeConfig } = await import("../kube/kubeconfig.js");
  const config = loadKubeConfig();
  if (context && !config.getContextObject(context)) throw new InputError(`the kubeconfig has no context ${context}`);
  if (context) config.setCurrentContext(context);
  const api = new RestClient(config, "moeshift-cli");
  const call: ApiCall = async (method, path, body) => {
    try {
      if (method === "GET") return await api.get(path);
      return await (method === "POST" ? api.create(path, body) : api.delete(path));
    } catch (error) {
      const status = error instanceof StatusError ? error.status : undefined;
      // A missing object is named in quotes. A missing kind is not named at all.
      const noKind = status === 404 && !messageOf(error).includes('"');
      if (noKind) throw new InputError(`moeshift's CRDs are not installed on ${api.server}`);
      throw new RequestError(messageOf(error), status);
    }
  };
  return { call, namespace: currentNamespace(config) };
}

function localApi(server: string): ApiCall {
  const base = /^https?:\/\//.test(server) ? server : `http://${server}`;
  if (!URL.canParse(base))
    throw new InputError(`the server must be a URL such as http://127.0.0.1:8000, not "${server}"`);
  return async (method, path, body) => {
    const content = body && { headers: { "content-type": "application/json" }, body: JSON.stringify(body) };
    const signal = AbortSignal.timeout(requestTimeoutMs);
    const response = await fetch(new URL(path, base), { method, ...content, signal }).catch((error) => {
      const cause = codeOf(error.cause) ?? messageOf(error.cause ?? error);
      throw new RequestError(`cannot reach ${server} (${cause}); is \`moeshift up\` running there?`);
    });
    const answer: unknown = await response.json().catch(() => undefined);
    if (isRecord(answer) && response.ok && (answer.items || answer.metadata)) return answer;
    if (isRecord(answer) && answer.kind === "Status") throw new RequestError(String(answer.message), response.status);
    throw new RequestError(`${server} is not a gateway of \`moeshift up\` (HTTP ${response.status})`);
  };
}
