import express, { type Express, type RequestHandler } from "express";
import type { TextModel } from "../../model/text/text-model.js";
import { ApiError } from "../api-error.js";
import type { GatewayContext } from "../context.js";
import type { Control } from "../control/control.js";
import { controlRoutes } from "../control/routes.js";
import { readChat } from "../openai/chat.js";
import { readCompletion } from "../openai/completions.js";
import type { Plan } from "../openai/plan.js";
import { checkModelName } from "../openai/plan.js";
import { tokenize } from "../openai/tokenize.js";
import { GenerateReply } from "../sglang/reply.js";
import { readGenerate } from "../sglang/request.js";
import { guards, type Keys } from "./access.js";
import type { Answer } from "./answer.js";
import { errorHandler } from "./errors.js";
import type { Exchanges } from "./exchanges.js";
import { forwardTo } from "./forward.js";
import { Reply } from "./reply.js";

interface Parts {
  model: TextModel;
  exchanges: Exchanges;
  control: Control;
  keys: Keys;
  /** Why a request should go to another gateway, if it should. */
  unreadiness(): string | undefined;
}

export function createApp(context: GatewayContext, { model, exchanges, control, keys, unreadiness }: Parts): Express {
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
  for (const [path, read] of Object.entries({ "/v1/completions": readCompletion, "/v1/chat/completions": readChat })) {
    app.post(path, ...api, (incoming, response) => {
      const request = read(model, incoming.body);
      const answer = (id: string, plan: Plan): Answer => new Reply(id, request, plan, response, context);
      return exchanges.serve(request, { idPrefix: request.shape.idPrefix, answer }, incoming, response);
    });
  }
  app.post("/generate", ...api, (incoming, response) => {
    const request = readGenerate(model, incoming.body);
    const answer = (id: string): Answer => new GenerateReply(id, request, model, response, context);
    return exchanges.serve(request, { idPrefix: "gen", answer }, incoming, response);
  });
  app.post("/tokenize", ...api, (request, response) => response.json(tokenize(model, request.body)));
  app.get("/v1/models", ...api, (_request, response) => response.json({ object: "list", data: [card] }));
  app.get("/v1/models/:name", ...api, (request, response) => {
    checkModelName(config, String(request.params.name));
    response.json(card);
  });

  app.use(controlRoutes(control, [counted, guard.control, json]));
  // To SGLang's clients the service is a router with one worker: itself.
  app.get("/workers", ...api, (request, response) =>
    response.json({ workers: [{ url: `${request.protocol}://${request.host}` }] }),
  );
  app.get("/v1/loads", ...api, (_request, response) =>
    response.json({ loads: [{ dp_rank: 0, num_running_reqs: exchanges.size, num_waiting_reqs: 0 }] }),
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
