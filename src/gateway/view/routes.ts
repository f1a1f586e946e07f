import { createRequire } from "node:module";
import { dirname } from "node:path";
import express, { type RequestHandler, Router } from "express";
import type { ViewRecorder } from "./recorder.js";

/** The page loads nothing but its own files, and the browser refuses to turn any string into markup or code. */
const policy = [
  "default-src 'none'",
  ...["script-src", "style-src", "img-src", "connect-src"].map((source) => `${source} 'self'`),
  ...["base-uri", "form-action", "frame-ancestors", "trusted-types"].map((directive) => `${directive} 'none'`),
  "require-trusted-types-for 'script'",
].join("; ");

const headers = {
  "Content-Security-Policy": policy,
  "Cross-Origin-Resource-Policy": "same-origin",
  "Referrer-Policy": "no-referrer",
  "X-Content-Type-Options": "nosniff",
};

/** The page's files are the same for every service, so only its data is behind `guard`. */
export function viewRoutes(recorder: ViewRecorder): (guard: RequestHandler) => Router {
  return (guard) =>
    Router()
      .get("/", (_request, response) => response.redirect("view/"))
      .use("/view", pageRoutes(recorder, guard));
}

function pageRoutes(recorder: ViewRecorder, guard: RequestHandler): Router {
  const filesBeside = (file: string): RequestHandler =>
    express.static(dirname(createRequire(import.meta.url).resolve(file)));
  return Router()
    .use((_request, response, next) => {
      response.set(headers);
      next();
    })
    .get("/state", guard, (request, response) => {
      response.set("Cache-Control", "no-store").json(recorder.state(Number(request.query.since) || 0));
    })
    .use("/uplot", filesBeside("uplot/dist/uPlot.min.css"))
    .use(filesBeside("#dist/browser/index.html"));
}
