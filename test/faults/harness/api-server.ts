import { createServer } from "node:http";
import express, { type ErrorRequestHandler, type Request, type Response, Router } from "express";
import { ConflictError } from "../../../src/kube/client.js";
import type { MemoryCluster } from "../../../src/kube/local/memory-cluster.js";
import type { Desired, Kind, KubeObject } from "../../../src/kube/objects.js";
import { restMappingOf, watchedKinds } from "../../../src/kube/rest-client.js";
import { messageOf } from "../../../src/support/errors.js";
import { listen } from "../../../src/support/http.js";

const keptChanges = 500;
const watchMs = 5000;

interface Change {
  type: "MODIFIED" | "DELETED";
  object: KubeObject;
}

const versionOf = ({ object }: Change): number => Number(object.metadata.resourceVersion);

/** The calls that the operator makes of Kubernetes, over local mode's store, so that the real operator can run. */
export class ApiServer {
  port = 0;
  /** For one operator at a time, so its writes need no check. */
  lease: object | undefined;
  private readonly server;
  private readonly changes: Change[] = [];
  private readonly watchers = new Set<(change: Change) => void>();
  private version = 0;

  /** `admit` may change what is written, as a mutating webhook would. */
  constructor(
    private readonly cluster: MemoryCluster,
    private readonly admit: (draft: Desired) => Desired,
  ) {
    const app = express().use(express.json({ type: "*/*" }));
    for (const kind of watchedKinds) {
      const { apiVersion, plural } = restMappingOf(kind);
      app.use(`/api{s}/${apiVersion}{/namespaces/:namespace}/${plural}`, this.routesOf(kind));
      cluster.watch(kind, (current, previous) => this.changed(current, previous));
    }
    app.all("/apis/coordination.k8s.io/*rest", ({ method, body }, response) => {
      if (method !== "GET") this.lease = body;
      response.status(this.lease ? 200 : 404).json(this.lease ?? {});
    });
    app.patch("/api/v1/namespaces/:namespace/events/:name", ({ body }, response) => {
      cluster.record(body, body);
      response.json(body);
    });
    this.server = createServer(app.use(reportError));
  }

  async start(): Promise<void> {
    this.port = await listen(this.server, "127.0.0.1", this.port);
  }

  stop(): void {
    this.server.close().closeAllConnections();
  }

  private routesOf(kind: Kind): Router {
    const { cluster, admit } = this;
    const stored = ({ params }: Request): KubeObject => {
      const object = cluster.get(kind, params as { namespace?: string; name: string });
      if (!object) throw Object.assign(new Error(`there is no such ${kind}`), { status: 404 });
      return object;
    };
    return Router({ mergeParams: true })
      .get("/", ({ query }, response) => {
        if (query.watch) return this.watch(kind, Number(query.resourceVersion), response);
        const metadata = { resourceVersion: `${this.version}` };
        return response.json({ kind: `${kind}List`, metadata, items: cluster.list(kind) });
      })
      .get("/:name", (request, response) => response.json(stored(request)))
      .post("/", async ({ body }, response) => response.json(await cluster.create(admit(body))))
      .put("/:name/status", async ({ body }, response) => response.json(await cluster.updateStatus(body)))
      .patch("/:name", async (request, response) => {
        const { body } = request;
        if (body.kind) return response.json(await cluster.apply(admit(body)));
        const object = stored(request);
        const { finalizers, resourceVersion } = body.metadata;
        await cluster.setFinalizers({ ...object, metadata: { ...object.metadata, resourceVersion } }, finalizers);
        return response.json(cluster.get(kind, object.metadata) ?? object);
      })
      .delete("/:name", async (request, response) => {
        const object = stored(request);
        if (object.metadata.uid !== request.body.preconditions.uid)
          throw new ConflictError(`that ${kind} was replaced`);
        await cluster.delete(object);
        response.json(object);
      });
  }

  private changed(current: KubeObject | undefined, previous: KubeObject | undefined): void {
    const last = (current ?? previous) as KubeObject;
    this.version = Math.max(this.version, Number(last.metadata.resourceVersion));
    const object = current ?? { ...last, metadata: { ...last.metadata, resourceVersion: `${this.version}` } };
    const change: Change = { type: current ? "MODIFIED" : "DELETED", object };
    if (this.changes.push(change) > keptChanges) this.changes.shift();
    for (const tell of this.watchers) tell(change);
  }

  /** The store gives a deletion no version of its own, so changes at the watch's own version are told again. */
  private watch(kind: Kind, since: number, response: Response): Response {
    const [oldest] = this.changes;
    if (oldest && this.changes.length === keptChanges && since <= versionOf(oldest)) {
      return response.status(410).json({ message: "too old resource version" });
    }
    const tell = (change: Change): void => {
      if (change.object.kind === kind && !response.writableEnded) response.write(`${JSON.stringify(change)}\n`);
    };
    response.flushHeaders();
    for (const change of this.changes) if (versionOf(change) >= since) tell(change);
    this.watchers.add(tell);
    const timer = setTimeout(() => {
      const bookmark = { type: "BOOKMARK", object: { metadata: { resourceVersion: `${this.version}` } } };
      response.end(`${JSON.stringify(bookmark)}\n`);
    }, watchMs);
    return response.on("close", () => {
      clearTimeout(timer);
      this.watchers.delete(tell);
    });
  }
}

const reportError: ErrorRequestHandler = (error, _request, response, _next) => {
  response.status(error instanceof ConflictError ? 409 : (error.status ?? 500)).json({ message: messageOf(error) });
};
