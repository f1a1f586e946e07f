import type { ServerResponse } from "node:http";
import type { Response } from "express";
import { type Clock, every } from "../support/clock.js";
import type { GatewayContext } from "./context.js";
import { type HttpError, sendError } from "./errors.js";
import type { ChoiceDelta } from "./output-processor.js";

/** How long a finished response waits for a client that reads none of it. */
const lastReadMs = 60_000;
const heartbeatMs = 10_000;
/** A blank line is no event. A comment would do too, but `vllm bench serve` reads nothing more after one. */
const heartbeat = "\n";
const streamHeaders = {
  "Content-Type": "text/event-stream; charset=utf-8",
  "Cache-Control": "no-cache",
  "X-Accel-Buffering": "no",
};

/** Writes one request's response, as a stream or all at once. Choices are numbered by prompt, then by sample. */
export abstract class ResponseWriter {
  protected readonly stream: EventStream | undefined;

  constructor(
    streams: boolean,
    protected readonly response: Response,
    { config, clock }: GatewayContext,
  ) {
    this.stream = streams ? new EventStream(response, clock, config.limits.unreadBytes) : undefined;
  }

  abstract add(index: number, delta: ChoiceDelta): void;

  finish(): void {
    this.response.setTimeout(lastReadMs);
    this.end();
  }

  fail(error: HttpError): void {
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

/**
 * Server-sent events. The headers wait for the first event or heartbeat, so that a request which fails early
 * still gets its own status.
 *
 * A system call costs more than all else that is done for a token. So a stream's first event in a turn of the event
 * loop leaves at once, and any others leave together at the end of that turn: the further behind, the fewer calls.
 */
export class EventStream {
  private static writtenThisTurn: EventStream[] = [];
  /** What waits for the end of the turn. Absent until the turn's first write. */
  private held: string | undefined;
  private sentSinceHeartbeat = false;
  private unreadBytes = 0;
  private readonly stopHeartbeat: () => void;

  constructor(
    private readonly response: ServerResponse,
    clock: Clock,
    private readonly maxUnreadBytes: number,
  ) {
    this.stopHeartbeat = every(clock, heartbeatMs, () => this.onHeartbeat());
    response.once("close", this.stopHeartbeat);
  }

  /** Whether the reader is behind. */
  get congested(): boolean {
    return this.response.socket?.writableNeedDrain ?? this.response.writableNeedDrain;
  }

  send(data: string): void {
    this.sentSinceHeartbeat = true;
    const event = `data: ${data}\n\n`;
    if (this.held !== undefined) {
      this.held += event;
      return;
    }
    this.held = "";
    if (EventStream.writtenThisTurn.push(this) === 1) setImmediate(EventStream.endTurn);
    this.write(event);
  }

  end(data: string): void {
    this.stopHeartbeat();
    if (!this.response.headersSent) this.response.writeHead(200, streamHeaders);
    this.response.end(`${this.held ?? ""}data: ${data}\n\n`);
    this.held = undefined;
  }

  private static endTurn(): void {
    for (const stream of EventStream.writtenThisTurn.splice(0)) {
      if (stream.held) stream.write(stream.held);
      stream.held = undefined;
    }
  }

  private onHeartbeat(): void {
    if (this.response.writableEnded) return;
    // A burst, as when a request resumes, may pass the limit for a while as long as the reader is gaining on it.
    const unread = this.response.writableLength;
    if (this.unreadBytes > this.maxUnreadBytes && unread >= this.unreadBytes) this.response.destroy();
    // Proxies close a silent connection, and a held request may be silent for minutes.
    else if (!this.sentSinceHeartbeat) this.write(heartbeat);
    this.unreadBytes = unread;
    this.sentSinceHeartbeat = false;
  }

  /** `response.write` makes four buffered writes of each chunk, and sends none until the whole step has been handled. */
  private write(text: string): void {
    const { response } = this;
    const { socket, headersSent } = response;
    if (!headersSent) {
      socket?.cork();
      response.writeHead(200, streamHeaders).flushHeaders();
    }
    // A pipelined request has no socket until its turn, and HTTP/1.0 has no chunks.
    if (!socket?.writable || !response.chunkedEncoding) response.write(text);
    else socket.write(`${Buffer.byteLength(text).toString(16)}\r\n${text}\r\n`);
    if (!headersSent) socket?.uncork();
  }
}

/** JSON has no −∞, so OpenAI writes this for a token that cannot be drawn. */
export function finiteLogprob(logprob: number | undefined): number {
  return Number.isFinite(logprob) ? Number(logprob) : -9999;
}
