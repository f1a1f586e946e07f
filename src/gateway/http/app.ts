import express, { type Express, type RequestHandler } from "express";
import { z } from "zod";
import type { TextModel } from "../../model/text/text-model.js";
import { ApiError } from "../api-error.js";
import type { GatewayContext } from "../context.js";
import { readChat } from "../openai/chat.js";
import { readCompletion } from "../openai/completions.js";
import { parseBody } from "../openai/parameters.js";
import { checkModelName } from "../openai/plan.js";
import { tokenize } from "../openai/tokenize.js";
import { guards, type Keys } from "./access.js";
import { errorHandler } from "./errors.js";
import type { Exchanges } from "./exchanges.js";
import { forwardTo } from "./forward.js";

interface Parts {
  model: TextModel;
  exchanges: Exchanges;
  keys: Keys;
  /** Why a request should go to another gateway, if it should. */
  unreadiness(): string | undefined;
}

const abortSchema = z.strictObject({ request_ids: z.array(z.string()).default([]) });

export function createApp(context: GatewayContext, { model, exchanges, keys, unreadiness }: Parts): Express {
  const { config, clock, metrics } = context;
  const app = express().disable("x-powered-by").disable("etag");
  const guard = guards(keys);
  const json = express.json({ limit: config.limits.bodyBytes });
  const counted: RequestHandler = (request, response, next) => {
    const route = String(request.route.path);
    response.once("close", () => {
      const status = response.writableEnded ? (response.locals.status ?? response.statusCode) : 499;
      metrics.requests.inc({ route, status });
    });
    next();
  };
  const api = [counted, guard.api, json];
  const card = {
    id: config.service.name,
    object: "model",
    created: Math.floor(clock.now() / 1000),
    owned_by: "moeshift",
    max_model_len: model.contextLength,
  };

  if (config.localApiUrl) app.use("/apis", forwardTo(config.localApiUrl));
  app.post("/v1/completions", ...api, (request, response) =>
    exchanges.serve(readCompletion(model, request.body), request, response),
  );
  app.post("/v1/chat/completions", ...api, (request, response) =>
    exchanges.serve(readChat(model, request.body), request, response),
  );
  app.post("/tokenize", ...api, (request, response) => response.json(tokenize(model, request.body)));
  app.get("/v1/models", ...api, (_request, response) => response.json({ object: "list", data: [card] }));
  app.get("/v1/models/:name", ...api, (request, response) => {
    checkModelName(config, String(request.params.name));
    response.json(card);
  });

  app.post("/abort_requests", counted, guard.control, json, (request, response) =>
    response.json({ aborted: exchanges.abort(parseBody(abortSchema, request.body).request_ids) }),
  );

  // Load generators written for vLLM ask for /health.
  app.get(["/healthz", "/health"], (_request, response) => response.json({ status: "ok" }));
  app.get("/readyz", (_request, response) => {
    const reason = unreadiness();
    if (reason) throw new ApiError(503, "not_ready", reason);
    response.json({ status: "ok" });
  });
  app.get("/metrics", async (_request, response) =>
    response.type(metrics.registry.contentType).send(await metrics.registry.metrics()),
  );

  app.use((request) => {
    throw new ApiError(404, "unknown_route", `there is no route ${request.method} ${request.path}`);
  });
  app.use(errorHandler(context));
  return app;
}
