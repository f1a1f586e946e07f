import express, { type Express, type Request, type RequestHandler, type Response } from "express";
import type { TextModel } from "../../model/text/text-model.js";
import { ApiError } from "../api-error.js";
import type { GatewayContext } from "../context.js";
import type { Control } from "../control/control.js";
import { controlRoutes } from "../control/routes.js";
import { chatShape } from "../openai/chat.js";
import { completionShape } from "../openai/completions.js";
import { checkModelName } from "../openai/plan.js";
import type { BodyReader } from "../reading/body-reader.js";
import type { BodyKind, Reading } from "../reading/readers.js";
import { GenerateReply } from "../sglang/reply.js";
import { guards, type Keys } from "./access.js";
import type { Answer } from "./answer.js";
import { errorHandler } from "./errors.js";
import type { Exchanges } from "./exchanges.js";
import { forwardTo } from "./forward.js";
import { Reply } from "./reply.js";

const controlBodyBytes = 2 ** 20;

interface Parts {
  model: TextModel;
  reader: BodyReader;
  exchanges: Exchanges;
  control: Control;
  keys: Keys;
  /** The routes of the live view, given the guard of its data. */
  view?: (guard: RequestHandler) => RequestHandler;
  /** Why a request should go to another gateway, if it should. */
  unreadiness(): string | undefined;
}

export function createApp(context: GatewayContext, parts: Parts): Express {
  const { model, reader, exchanges, control, keys, view, unreadiness } = parts;
  const { config, clock, metrics } = context;
  const app = express().disable("x-powered-by").disable("etag");
  const guard = guards(keys);
  const counted: RequestHandler = (request, response, next) => {
    const route = String(request.route.path);
    response.once("close", () => {
      const status = response.writableEnded ? (response.locals.status ?? response.statusCode) : 499;
      metrics.requests.inc({ route, status });
    });
    next();
  };
  const api = [counted, guard.api, express.raw({ type: "application/json", limit: config.limits.bodyBytes })];
  const read = <Kind extends BodyKind>(kind: Kind, incoming: Request, response: Response): Promise<Reading<Kind>> =>
    reader.read({ kind, bytes: incoming.body }, () => response.closed);
  const card = {
    id: config.service.name,
    object: "model",
    created: Math.floor(clock.now() / 1000),
    owned_by: "moeshift",
    get max_model_len(): number {
      return model.contextLength;
    },
  };

  if (config.localApiUrl) app.use("/apis", forwardTo(config.localApiUrl));
  for (const [path, kind, shapeOf] of [
    ["/v1/completions", "completion", completionShape],
    ["/v1/chat/completions", "chat", chatShape],
  ] as const) {
    app.post(path, ...api, async (incoming, response) => {
      const planned = await read(kind, incoming, response);
      const shape = shapeOf(model, planned.request);
      const answer = (id: string): Answer => new Reply(id, planned, shape, response, context);
      await exchanges.serve(planned, { idPrefix: shape.idPrefix, answer }, incoming, response);
    });
  }
  app.post("/generate", ...api, async (incoming, response) => {
    const planned = await read("generate", incoming, response);
    const answer = (id: string): Answer => new GenerateReply(id, planned.request, model, response, context);
    await exchanges.serve(planned, { idPrefix: "gen", answer }, incoming, response);
  });
  for (const kind of ["tokenize", "detokenize"] as const) {
    app.post(`/${kind}`, ...api, async (incoming, response) => response.json(await read(kind, incoming, response)));
  }
  app.get("/v1/models", ...api, (_request, response) => response.json({ object: "list", data: [card] }));
  app.get("/v1/models/:name", ...api, (request, response) => {
    checkModelName(config, String(request.params.name));
    response.json(card);
  });

  app.use(controlRoutes(control, [counted, guard.control, express.json({ limit: controlBodyBytes })]));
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

  if (view) app.use(view(guard.control));
  app.use((request) => {
    throw new ApiError(404, "unknown_route", `there is no route ${request.method} ${request.path}`);
  });
  app.use(errorHandler(context));
  return app;
}
