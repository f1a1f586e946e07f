import { type Request, type RequestHandler, Router } from "express";
import { z } from "zod";
import { weightsRefSchema } from "../../protocol/controls.js";
import { HttpError, invalidValue } from "../errors.js";
import type { ServiceControl } from "../service-control.js";
import { onlyValue, parseBody } from "./protocol.js";

type Handler = (request: Request, signal: AbortSignal) => Promise<object> | object;

// A cached prefix never outlives its weights, so there is nothing for `clear_cache` or `flush_cache` to decide.
const pauseSchema = z.object({
  mode: z.enum(["abort", "wait", "keep"]).default("abort"),
  wait_for_inflight_requests: z.stringbool().default(false),
});
const abortSchema = z.strictObject({ request_ids: z.array(z.string()).default([]) });
const sglangPauseSchema = z.object({ mode: z.enum(["abort", "retract", "in_place"]).default("abort") });
const sglangAbortSchema = z.object({ rid: z.string().default(""), abort_all: z.boolean().default(false) });

const updateSchema = z.strictObject({
  model_path: weightsRefSchema.shape.path,
  weight_version: z.preprocess(
    (value) => (typeof value === "number" ? String(value) : value),
    weightsRefSchema.shape.version.optional(),
  ),
  offer: weightsRefSchema.shape.offer,
  abort_all_requests: z.boolean().default(false),
  load_format: z.enum(["auto", "safetensors"]).optional(),
  keep_pause: onlyValue(false),
  is_async: onlyValue(false),
  flush_cache: z.boolean().optional(),
  torch_empty_cache: z.boolean().optional(),
  recapture_cuda_graph: z.boolean().optional(),
  token_step: z.int().optional(),
});

/** The routes that trainers call, as vLLM and SGLang have them. `before` checks the key and reads the body. */
export function controlRoutes(control: ServiceControl, before: RequestHandler[]): Router {
  const router = Router();
  const route = (method: "get" | "post", path: string, answer: Handler): void => {
    router[method](path, ...before, refuseBrowsers, async (request, response) => {
      const left = new AbortController();
      response.once("close", () => left.abort(new HttpError(499, "client_closed", "the client has gone")));
      response.json(await answer(request, left.signal));
    });
  };
  const weights: Handler = () => {
    const { version, path } = control.state.weights;
    return { weight_version: version, model_path: path };
  };
  const resume: Handler = (_, signal) => control.resume(signal).then(() => ({ status: "resumed" }));

  route("post", "/pause", async ({ query }, signal) => {
    const { mode, wait_for_inflight_requests: waits } = parseBody(pauseSchema, query);
    await control.pause(waits ? "wait" : mode, signal);
    return { status: "paused" };
  });
  route("post", "/resume", resume);
  route("get", "/is_paused", () => ({ is_paused: control.state.paused !== undefined }));
  route("post", "/abort_requests", async ({ body }, signal) => {
    const aborted = await control.abort(parseBody(abortSchema, body).request_ids, signal);
    return { status: "aborted", aborted };
  });

  route("post", "/pause_generation", async ({ body = {} }, signal) => {
    await control.pause(parseBody(sglangPauseSchema, body).mode === "abort" ? "abort" : "keep", signal);
    return { status: "paused" };
  });
  route("post", "/continue_generation", resume);
  route("post", "/abort_request", async ({ body }, signal) => {
    const { rid, abort_all: all } = parseBody(sglangAbortSchema, body);
    if (!all && !rid) throw invalidValue("rid", "give a rid, or abort_all: true");
    return { status: "aborted", aborted: await control.abort(all ? [] : [rid], signal) };
  });

  route("post", "/update_weights_from_disk", async ({ body }, signal) => {
    const { model_path: path, weight_version, offer, abort_all_requests: aborts } = parseBody(updateSchema, body);
    if (!path && !offer) throw new HttpError(400, "missing_required_parameter", "model_path is required", "model_path");
    if (aborts) await control.abort([], signal);
    const version = await control.update({ version: weight_version, path, offer }, signal);
    return { success: true, message: `weights ${version} serve`, weight_version: version };
  });
  for (const path of ["/weight_info", "/model_info", "/get_weight_version"]) route("get", path, weights);
  for (const method of ["get", "post"] as const) route(method, "/flush_cache", () => ({ success: true }));
  route("post", "/reset_prefix_cache", () => ({ success: true }));
  return router;
}

/** A browser lets any page post to a local port with no body, and names that page as the Origin. */
const refuseBrowsers: RequestHandler = (request, _response, next) => {
  next(
    request.get("Origin") ? new HttpError(403, "origin_refused", "a web page cannot call a control route") : undefined,
  );
};
