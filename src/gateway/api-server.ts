import { request as send } from "node:http";
import { pipeline } from "node:stream";
import type { Express, Request, RequestHandler, Response } from "express";
import express from "express";
import type { TextModel } from "../model/tokenizer/text-model.js";
import { type ApiKeys, authMiddleware } from "./auth.js";
import type { GatewayContext } from "./context.js";
import { chatFormat } from "./endpoints/chat.js";
import { completionFormat } from "./endpoints/completions.js";
import { controlRoutes } from "./endpoints/control.js";
import { GenerateResponseWriter } from "./endpoints/generate.js";
import { OpenAiResponseWriter } from "./endpoints/openai-response.js";
import { errorHandler, HttpError } from "./errors.js";
import { type BodyKind, checkModelName, type InputProcessor, type ProcessedBody } from "./input-processor.js";
import type { RequestManager } from "./request-manager.js";
import type { ResponseWriter } from "./response-writer.js";
import type { ServiceControl } from "./service-control.js";

const controlBodyBytes = 2 ** 20;

interface Parts {
  model: TextModel;
  reader: InputProcessor;
  exchanges: RequestManager;
  control: ServiceControl;
  keys: ApiKeys;
  /** The routes of the live view, given the guard of its data. */
  view?: (guard: RequestHandler) => RequestHandler;
  /** Why a request should go to another gateway, if it should. */
  unreadiness(): string | undefined;
}

export function createApp(context: GatewayContext, parts: Parts): Express {
  const { model, reader, exchanges, control, keys, view, unreadiness } = parts;
  const { config, clock, metrics } = context;
  const app = express().disable("x-powered-by").disable("etag");
  const guard = authMiddleware(keys);
  const counted: RequestHandler = (request, response, next) => {
    const route = String(request.route.path);
    response.once("close", () => {
      const status = response.writableEnded ? (response.locals.status ?? response.statusCode) : 499;
      metrics.requests.inc({ route, status });
    });
    next();
  };
  const api = [counted, guard.api, express.raw({ type: "application/json", limit: config.limits.bodyBytes })];
  const read = <Kind extends BodyKind>(
    kind: Kind,
    incoming: Request,
    response: Response,
  ): Promise<ProcessedBody<Kind>> => reader.process({ kind, bytes: incoming.body }, () => response.closed);
  const card = {
    id: config.service.name,
    object: "model",
    created: Math.floor(clock.now() / 1000),
    owned_by: "moeshift",
    get max_model_len(): number {
      return model.contextLength;
    },
  };

  if (config.localApiUrl) app.use("/apis", proxyTo(config.localApiUrl));
  for (const [path, kind, shapeOf] of [
    ["/v1/completions", "completion", completionFormat],
    ["/v1/chat/completions", "chat", chatFormat],
  ] as const) {
    app.post(path, ...api, async (incoming, response) => {
      const planned = await read(kind, incoming, response);
      const shape = shapeOf(model, planned.request);
      const answer = (id: string): ResponseWriter => new OpenAiResponseWriter(id, planned, shape, response, context);
      await exchanges.serve(planned, { idPrefix: shape.idPrefix, answer }, incoming, response);
    });
  }
  app.post("/generate", ...api, async (incoming, response) => {
    const planned = await read("generate", incoming, response);
    const answer = (id: string): ResponseWriter =>
      new GenerateResponseWriter(id, planned.request, model, response, context);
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
    if (reason) throw new HttpError(503, "not_ready", reason);
    response.json({ status: "ok" });
  });
  app.get("/metrics", async (_request, response) =>
    response.type(metrics.registry.contentType).send(await metrics.registry.metrics()),
  );

  if (view) app.use(view(guard.control));
  app.use((request) => {
    throw new HttpError(404, "unknown_route", `there is no route ${request.method} ${request.path}`);
  });
  app.use(errorHandler(context));
  return app;
}

const proxyTimeoutMs = 60_000;

/** Passes requests on as they came, Host and Origin included, since the other server refuses web pages by those. */
export function proxyTo(url: string): RequestHandler {
  return (request, response, next) => {
    const { method, headers, originalUrl: path } = request;
    const onward = send(url, { method, path, headers, agent: false, timeout: proxyTimeoutMs }, (answer) => {
      pipeline(answer, response.writeHead(answer.statusCode ?? 502, answer.headers), () => {});
    });
    onward.on("timeout", () => onward.destroy(new Error(`no answer for ${proxyTimeoutMs / 1000} s`)));
    onward.on("error", ({ message }) => next(new HttpError(502, "bad_gateway", `cannot reach local mode: ${message}`)));
    response.once("close", () => onward.destroy());
    request.pipe(onward);
  };
}
