import { request as send } from "node:http";
import { pipeline } from "node:stream";
import type { RequestHandler } from "express";
import { ApiError } from "../api-error.js";

const silenceMs = 60_000;

/** Passes requests on as they came, Host and Origin included, since the other server refuses web pages by those. */
export function forwardTo(url: string): RequestHandler {
  return (request, response, next) => {
    const { method, headers, originalUrl: path } = request;
    const onward = send(url, { method, path, headers, agent: false, timeout: silenceMs }, (answer) => {
      pipeline(answer, response.writeHead(answer.statusCode ?? 502, answer.headers), () => {});
    });
    onward.on("timeout", () => onward.destroy(new Error(`no answer for ${silenceMs / 1000} s`)));
    onward.on("error", ({ message }) => next(new ApiError(502, "bad_gateway", `cannot reach local mode: ${message}`)));
    response.once("close", () => onward.destroy());
    request.pipe(onward);
  };
}
