import type { ErrorRequestHandler, Response } from "express";
import { messageOf } from "../../support/errors.js";
import { ApiError } from "../api-error.js";
import type { GatewayContext } from "../context.js";

export function sendError(response: Response, error: ApiError): void {
  if (error.transient) response.set("Retry-After", "1");
  if (error.status === 401) response.set("WWW-Authenticate", "Bearer");
  response.status(error.status).json(error.body);
}

export function errorHandler({ log }: GatewayContext): ErrorRequestHandler {
  const explain = (error: unknown): ApiError => {
    if (error instanceof ApiError) return error;
    // Express and its body parser mark the faults of a request with a status.
    const status = error instanceof Error && "status" in error ? Number(error.status) : 500;
    if (status === 413) {
      const { limit } = error as { limit?: number };
      return new ApiError(413, "request_too_large", `the body is over the limit of ${limit} bytes`);
    }
    if (status < 500) return new ApiError(status, "invalid_request", `cannot read the request: ${messageOf(error)}`);
    log.error({ err: error }, "a request failed");
    return new ApiError(500, "internal_error", "the gateway failed; its log has the cause");
  };
  return (error, _request, response, _next) => {
    const explained = explain(error);
    if (response.headersSent) response.destroy();
    else sendError(response, explained);
  };
}
