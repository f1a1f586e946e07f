import type { Response } from "express";
import type { ApiError } from "../api-error.js";
import type { GatewayContext } from "../context.js";
import type { Delta } from "../openai/choice.js";
import { sendError } from "./errors.js";
import { EventStream } from "./event-stream.js";

/** How long a finished answer waits for a client that reads none of it. */
const lastReadMs = 60_000;

/** One request's answer, as a stream or in one piece. Choices are numbered by prompt, then by sample. */
export abstract class Answer {
  protected readonly stream: EventStream | undefined;

  constructor(
    streams: boolean,
    protected readonly response: Response,
    { config, clock }: GatewayContext,
  ) {
    this.stream = streams ? new EventStream(response, clock, config.limits.unreadBytes) : undefined;
  }

  abstract add(index: number, delta: Delta): void;

  finish(): void {
    this.response.setTimeout(lastReadMs);
    this.end();
  }

  fail(error: ApiError): void {
    if (!this.stream || !this.response.headersSent) {
      sendError(this.response, error);
      return;
    }
    this.response.locals.status = error.status;
    this.response.setTimeout(lastReadMs);
    this.stream.end(JSON.stringify({ error: { ...error.body.error, status: error.status } }));
  }

  protected abstract end(): void;
}
