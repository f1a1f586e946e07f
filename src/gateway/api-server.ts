import { request as send } from "node:http";
import { pipeline } from "node:stream";
import express, { type Express, type Request, type RequestHandler, type Response } from "express";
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
const proxyTimeoutMs = 60_000;

export interface AppParts {
  model: TextModel;
  input: InputProcessor;
  requests: RequestManager;
  control: ServiceControl;
  keys: ApiKeys;
  /** The routes of the live view, given the middleware that guards its data. */
  view?: (auth: RequestHandler) => RequestHandler;
  /** Why a request should go to another gateway, if it should. */
  whyNotReady(): string | undefined;
}

/** Every HTTP route of the gateway: OpenAI's, SGLang's, the control routes, probes, metrics and the live view. */
export function createApp(context: GatewayContext, parts: AppParts): Express {
  const { model, input, requests, control, keys, view, whyNotReady } = parts;
  const { config, clock, metrics } = context;
  const app = express().disable("x-powered-by").disable("etag");
  const auth = authMiddleware(keys);
  const countRequest: RequestHandler = (request, response, next) => {
    const route = String(request.route.path);
    response.once("close", () => {
      const status = response.writableEnded ? (response.locals.status ?? response.statusCode) : 499;
      metrics.requests.inc({ route, status });
    });
    next();
  };
  const api = [countRequest, auth.api, express.raw({ type: "application/json", limit: config.limits.bodyBytes })];
  const parse = <Kind extends BodyKind>(
    kind: Kind,
    incoming: Request,
    response: Response,
  ): Promise<ProcessedBody<Kind>> => input.process({ kind, bytes: incoming.body }, () => response.closed);
  const modelCard = {
    id: config.service.name,
    object: "model",
    created: Math.floor(clock.now() / 1000),
    owned_by: "moeshift",
    get max_model_len(): number {
      return model.contextLength;
    },
  };

  if (config.localApiUrl) app.use("/apis", proxyTo(config.localApiUrl));
  for (const [path, kind, formatOf] of [
    ["/v1/completions", "completion", completionFormat],
    ["/v1/chat/completions", "chat", chatFormat],
  ] as const) {
    app.post(path, ...api, async (incoming, response) => {
      const processed = await parse(kind, incoming, response);
      const format = formatOf(model, processed.request);
      const createWriter = (id: string): ResponseWriter =>
        new OpenAiResponseWriter(id, processed, format, response, context);
      await requests.serve(processed, { idPrefix: format.idPrefix, createWriter }, incoming, response);
    });
  }
  app.post("/generate", ...api, async (incoming, response) => {
    const processed = await parse("generate", incoming, response);
    const createWriter = (id: string): ResponseWriter =>
      new GenerateResponseWriter(id, processed.request, model, response, context);
    await requests.serve(processed, { idPrefix: "gen", createWriter }, incoming, response);
  });
  for (const kind of ["tokenize", "detokenize"] as const) {
    app.post(`/${kind}`, ...api, async (incoming, response) => response.json(await parse(kind, incoming, response)));
  }
  app.get("/v1/models", ...api, (_request, response) => response.json({ object: "list", data: [modelCard] }));
  app.get("/v1/models/:name", ...api, (request, response) => {
    checkModelName(config, String(request.params.name));
    response.json(modelCard);
  });

  app.use(controlRoutes(control, [countRequest, auth.control, express.json({ limit: controlBodyBytes })]));
  // To SGLang's clients the service is a router with one worker: itself.
  app.get("/workers", ...api, (request, response) =>
    response.json({ workers: [{ url: `${request.protocol}://${request.host}` }] }),
  );
  app.get("/v1/loads", ...api, (_request, response) =>
    response.json({ loads: [{ dp_rank: 0, num_running_reqs: requests.size, num_waiting_reqs: 0 }] }),
  );

  // Load generators written for vLLM ask for /health.
  app.get(["/healthz", "/health"], (_request, response) => response.json({ status: "ok" }));
  app.get("/readyz", (_request, response) => {
    const reason = whyNotReady();
    if (reason) throw new HttpError(503, "not_ready", reason);
    response.json({ status: "ok" });
  });
  app.get("/metrics", async (_request, response) =>
    response.type(metrics.registry.contentType).send(await metrics.registry.metrics()),
  );

  if (view) app.use(view(auth.control));
  app.use((request) => {
    throw new HttpError(404, "unknown_route", `there is no route ${request.method} ${request.path}`);
  });
  app.use(errorHandler(context));
  return app;
}

/** Proxies to local mode's API server. Host and Origin are kept, since that server refuses web pages by those. */
function proxyTo(url: string): RequestHandler {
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
