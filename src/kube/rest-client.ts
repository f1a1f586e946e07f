import { request as httpRequest, type IncomingMessage } from "node:http";
import { Agent, request as httpsRequest, type RequestOptions } from "node:https";
import { text } from "node:stream/consumers";
import type { KubeConfig } from "@kubernetes/client-node";
import { isResourceKind, resourceDefinitions } from "../api/kinds.js";
import { apiVersion } from "../api/meta.js";
import { messageOf } from "../support/errors.js";
import type { Kind } from "./objects.js";

export interface ResourceType {
  apiVersion: string;
  plural: string;
}

interface RestMapping extends ResourceType {
  namespaced: boolean;
  /** Whether others create objects of this kind too, so that only those with the `managedBy` label are ours. */
  shared: boolean;
}

const builtIn = {
  Node: { apiVersion: "v1", plural: "nodes", namespaced: false, shared: false },
  Pod: { apiVersion: "v1", plural: "pods", namespaced: true, shared: true },
  Service: { apiVersion: "v1", plural: "services", namespaced: true, shared: true },
  Secret: { apiVersion: "v1", plural: "secrets", namespaced: true, shared: true },
  Deployment: { apiVersion: "apps/v1", plural: "deployments", namespaced: true, shared: true },
  PodDisruptionBudget: { apiVersion: "policy/v1", plural: "poddisruptionbudgets", namespaced: true, shared: true },
};

export const watchedKinds = [...Object.keys(resourceDefinitions), ...Object.keys(builtIn)] as Kind[];

export function restMappingOf(kind: Kind): RestMapping {
  if (!isResourceKind(kind)) return builtIn[kind];
  const { plural, scope } = resourceDefinitions[kind];
  return { apiVersion, plural, namespaced: scope === "Namespaced", shared: false };
}

/** The URL path of a collection, an object or an object's subresource. */
export function resourcePath(type: ResourceType, namespace?: string, name?: string, subresource?: string): string {
  const root = type.apiVersion.includes("/") ? "apis" : "api";
  const steps = [...(namespace ? ["namespaces", namespace] : []), type.plural, name, subresource];
  return `/${root}/${type.apiVersion}/${steps.flatMap((step) => (step ? [encodeURIComponent(step)] : [])).join("/")}`;
}

/** An error response from the API server, with its HTTP status. */
export class StatusError extends Error {
  override readonly name: string = "StatusError";

  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export function hasStatus(error: unknown, status: number): boolean {
  return error instanceof StatusError && error.status === status;
}

export type QueryParams = Record<string, string | number | boolean | undefined>;

interface Call {
  query?: QueryParams;
  body?: unknown;
  contentType?: string;
  signal?: AbortSignal;
}

const requestTimeoutMs = 30_000;

/**
 * Makes JSON requests to the API server with a kubeconfig's credentials. The library's generated calls are not used,
 * because they drop the fields that they do not know, which a user's pod template may have.
 */
export class RestClient {
  readonly server: string;
  private pool?: { identity: string; agent: Agent };

  constructor(
    private readonly config: KubeConfig,
    private readonly fieldManager = "moeshift",
  ) {
    this.server = config.getCurrentCluster()?.server ?? "";
  }

  get<Result>(path: string, query?: QueryParams, signal?: AbortSignal): Promise<Result> {
    return this.call("GET", path, { query, signal });
  }

  /** Like `get`, for an object that may not exist. */
  async find<Result>(path: string, signal?: AbortSignal): Promise<Result | undefined> {
    try {
      return await this.get<Result>(path, undefined, signal);
    } catch (error) {
      if (hasStatus(error, 404)) return undefined;
      throw error;
    }
  }

  create<Result>(path: string, body: unknown, signal?: AbortSignal): Promise<Result> {
    const query = { fieldManager: this.fieldManager, fieldValidation: "Strict" };
    return this.call("POST", path, { body, signal, query });
  }

  replace<Result>(path: string, body: unknown, signal?: AbortSignal): Promise<Result> {
    return this.call("PUT", path, { body, signal, query: { fieldManager: this.fieldManager } });
  }

  /** Server-side apply, which takes the given fields over from any other manager. */
  apply<Result>(path: string, body: unknown): Promise<Result> {
    const query = { fieldManager: this.fieldManager, force: true };
    return this.call("PATCH", path, { body, query, contentType: "application/apply-patch+yaml" });
  }

  merge<Result>(path: string, body: unknown): Promise<Result> {
    const query = { fieldManager: this.fieldManager };
    return this.call("PATCH", path, { body, query, contentType: "application/merge-patch+json" });
  }

  delete<Result>(path: string, options: object = {}): Promise<Result> {
    return this.call("DELETE", path, { body: options });
  }

  /** The JSON lines of a response that stays open. Only `signal` bounds the wait. */
  async *lines<Line>(path: string, query: QueryParams, signal: AbortSignal): AsyncGenerator<Line> {
    let rest = "";
    for await (const chunk of (await this.open("GET", path, { query, signal })).setEncoding("utf8")) {
      const lines = (rest + chunk).split("\n");
      rest = lines.pop() ?? "";
      for (const line of lines) if (line) yield JSON.parse(line);
    }
  }

  private async call<Result>(method: string, path: string, call: Call): Promise<Result> {
    const signal = call.signal ?? AbortSignal.timeout(requestTimeoutMs);
    return JSON.parse(await text(await this.open(method, path, { ...call, signal })));
  }

  private async open(
    method: string,
    path: string,
    { query = {}, body, contentType, signal }: Call,
  ): Promise<IncomingMessage> {
    const url = new URL(this.server + path);
    for (const [key, value] of Object.entries(query)) if (value !== undefined) url.searchParams.set(key, `${value}`);
    const payload = body === undefined ? "" : JSON.stringify(body);
    const headers = {
      "user-agent": this.fieldManager,
      "content-type": contentType ?? "application/json",
      "content-length": Buffer.byteLength(payload),
    };
    const options = await this.authenticate({ method, headers, signal });
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      (url.protocol === "http:" ? httpRequest : httpsRequest)(url, options, resolve)
        .on("error", (error) => reject(new Error(`cannot reach ${this.server}: ${messageOf(error.cause ?? error)}`)))
        .end(payload);
    });
    const status = response.statusCode ?? 0;
    if (status >= 300) throw new StatusError(status, explanation(await text(response)) || `HTTP ${status} for ${path}`);
    return response;
  }

  /** The library makes an agent per call, which costs a TLS handshake. One is kept until the certificates change. */
  private async authenticate(options: RequestOptions): Promise<RequestOptions> {
    await this.config.applyToHTTPSOptions(options);
    if (!(options.agent instanceof Agent)) return options;
    const identity = `${options.ca}${options.cert}`;
    if (this.pool?.identity !== identity) {
      this.pool = { identity, agent: new Agent({ ...options.agent.options, keepAlive: true, timeout: 30_000 }) };
    }
    return { ...options, agent: this.pool.agent };
  }
}

/** The message of a Status object, or the start of whatever a proxy said instead. */
function explanation(body: string): string {
  try {
    return String(JSON.parse(body).message ?? "");
  } catch {
    return body.trim().slice(0, 200);
  }
}
