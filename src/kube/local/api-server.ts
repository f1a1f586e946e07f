import express, { type ErrorRequestHandler, type Express, type RequestHandler, type Response } from "express";
import { type ResourceKind, resourceDefinitions } from "../../api/kinds.js";
import { apiVersion } from "../../api/meta.js";
import { checkSchema, describeFieldError, resourceSchema } from "../../api/validation.js";
import { messageOf } from "../../support/errors.js";
import { ConflictError, type KubeClient } from "../client.js";
import type { Desired } from "../objects.js";

/**
 * Local mode's API server. It serves what `moeshift status` and `switch` need, on Kubernetes' own paths: reading
 * resources and creating a LayoutSwitch. Nothing that starts a process or names a file can be created here.
 */
export function createApiServer(cluster: KubeClient): Express {
  const app = express().disable("x-powered-by").use(refuseWebPages);
  const root = `/apis/${apiVersion}`;
  for (const kind of Object.keys(resourceDefinitions) as ResourceKind[]) {
    const { plural } = resourceDefinitions[kind];
    app.get(`${root}{/namespaces/:namespace}/${plural}`, (request, response) => {
      const { namespace } = request.params as { namespace?: string };
      response.json({
        items: cluster.list(kind).filter(({ metadata }) => !namespace || metadata.namespace === namespace),
      });
    });
    app.get(`${root}{/namespaces/:namespace}/${plural}/:name`, (request, response) => {
      const { namespace, name } = request.params as { namespace?: string; name: string };
      const object = cluster.get(kind, { namespace, name });
      if (object) response.json(object);
      else fail(response, 404, `${plural} "${name}" not found`);
    });
  }
  app.post(
    `${root}/namespaces/:namespace/layoutswitches`,
    express.json({ limit: "16kb" }),
    async (request, response) => {
      const checked = checkSchema(resourceSchema("LayoutSwitch"), request.body);
      if ("problems" in checked) return fail(response, 422, checked.problems.map(describeFieldError).join("; "));
      const desired = checked.value as Desired<"LayoutSwitch">;
      const namespace = request.params.namespace;
      if (!cluster.get("MoEService", { namespace, name: desired.spec.service })) {
        return fail(response, 422, `there is no service ${desired.spec.service} in namespace ${namespace}`);
      }
      response.status(201).json(await cluster.create({ ...desired, metadata: { ...desired.metadata, namespace } }));
    },
  );
  app.use((request, response) => {
    if (request.method === "GET") fail(response, 404, "no such route");
    else fail(response, 405, "local mode runs the manifest that it started with; only a LayoutSwitch can be added");
  });
  return app.use(reportError);
}

function fail(response: Response, code: number, message: string): void {
  response.status(code).json({ kind: "Status", status: "Failure", code, message });
}

/** A web page can post to loopback, or rebind its DNS name to it. The Origin and Host headers reveal both. */
const refuseWebPages: RequestHandler = (request, response, next) => {
  const local = /^(127\.0\.0\.1|localhost|\[::1\])$/.test(request.hostname ?? "");
  if (local && request.headers.origin === undefined) next();
  else fail(response, 403, "this API answers only programs on this machine, not web pages");
};

const reportError: ErrorRequestHandler = (error, _request, response, _next) => {
  fail(response, error instanceof ConflictError ? 409 : (error.status ?? 500), messageOf(error));
};
