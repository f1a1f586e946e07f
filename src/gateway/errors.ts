import type { ErrorRequestHandler, Response } from "express";
import { messageOf } from "../support/errors.js";
import type { GatewayContext } from "./context.js";

/** An error that is sent to the client, in OpenAI's format. */
export class HttpError extends Error {
  override readonly name: string = "HttpError";

  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
    readonly param: string | null = null,
  ) {
    super(message);
  }

  /** Whether the same request may succeed later, or at another gateway. */
  get transient(): boolean {
    return this.status === 429 || this.status === 503;
  }

  get body(): { error: { message: string; type: string; param: string | null; code: string } } {
    return { error: { message: this.message, type: typeOf(this.status), param: this.param, code: this.code } };
  }
}

function typeOf(status: number): string {
  if (status === 429) return "rate_limit_error";
  return status < 500 ? "invalid_request_error" : "server_error";
}

export function invalidValue(param: string | null, message: string): HttpError {
  return new HttpError(400, "invalid_value", message, param);
}

export function shuttingDown(): HttpError {
  return new HttpError(503, "shutting_down", "this gateway is shutting down; send the request again");
}

/** `limitName` says what the limit of tokens is, such as "the context length". */
export function tooLong(promptTokens: number, outputTokens: number, limit: number, limitName: string): HttpError {
  const message =
    promptTokens >= limit
      ? `the prompt has ${promptTokens} tokens, and ${limitName} is ${limit} tokens, output included`
      : `the prompt's ${promptTokens} tokens and ${outputTokens} of output exceed ${limitName} of ${limit} tokens; ` +
        `max_tokens may be at most ${limit - promptTokens}`;
  return new HttpError(400, "context_length_exceeded", message, promptTokens >= limit ? "prompt" : "max_tokens");
}

export function sendError(response: Response, error: HttpError): void {
  if (error.transient) response.set("Retry-After", "1");
  if (error.status === 401) response.set("WWW-Authenticate", "Bearer");
  response.status(error.status).json(error.body);
}

/** Express's last handler, which turns any error into an `HttpError` and sends it. */
export function errorHandler({ log }: GatewayContext): ErrorRequestHandler {
  const explain = (error: unknown): HttpError => {
    if (error instanceof HttpError) return error;
    // Express and its body parser mark the faults of a request with a status.
    const status = error instanceof Error && "status" in error ? Number(error.status) : 500;
    if (status === 413) {
      const { limit } = error as { limit?: number };
      return new HttpError(413, "request_too_large", `the body is over the limit of ${limit} bytes`);
    }
    if (status < 500) return new HttpError(status, "invalid_request", `cannot read the request: ${messageOf(error)}`);
    log.error({ err: error }, "a request failed");
    return new HttpError(500, "internal_error", "the gateway failed; its log has the cause");
  };
  return (error, _request, response, _next) => {
    const explained = explain(error);
    if (response.headersSent) response.destroy();
    else sendError(response, explained);
  };
}
