import { createServer, type ServerResponse } from "node:http";
import { text } from "node:stream/consumers";
import { die, flag, hasFault, record } from "./machine.js";
import { nextToken } from "./model.js";

export const contextLength = Number(flag("max-model-len") ?? 2048);
const stepMs = 5;

export interface Sequence {
  context: number[];
  budget: number;
  stops: number[];
  /** Lower goes first. */
  order: number;
  /** Tokens come two at a time, as they do from a server that is behind. */
  send(tokens: number[], finish: "stop" | "length" | null): void;
}

export class Scheduler {
  sequences: Sequence[] = [];
  paused = false;
  gaps = 0;

  constructor(
    private readonly layout: string,
    public weights: string,
    private readonly maxRunning: number,
  ) {
    setInterval(() => this.step(), 2 * stepMs);
  }

  get waiting() {
    return Math.max(0, this.sequences.length - this.maxRunning);
  }

  get gapSeconds() {
    return (this.gaps * stepMs) / 1000;
  }

  /** A request whose client has gone lingers for a while, as in a real scheduler. */
  add(sequence: Sequence, response: ServerResponse) {
    if (hasFault("dies", this.layout)) die("RuntimeError: the expert kernel is not implemented");
    response.writeHead(200, { "content-type": "text/event-stream" }).flushHeaders();
    response.on("close", () => setTimeout(() => this.remove(sequence), 50));
    this.sequences.push(sequence);
  }

  private remove(sequence: Sequence) {
    this.sequences = this.sequences.filter((one) => one !== sequence);
  }

  private step() {
    if (this.paused || hasFault("hangs", this.layout)) return;
    for (const sequence of this.sequences.toSorted((a, b) => a.order - b.order).slice(0, this.maxRunning)) {
      const tokens: number[] = [];
      let finish: "stop" | "length" | null = null;
      while (tokens.length < 2 && !finish) {
        const token = nextToken(this.weights, sequence.context);
        tokens.push(token);
        sequence.context.push(token);
        if (--sequence.budget === 0) finish = "length";
        if (sequence.stops.includes(token)) finish = "stop";
      }
      this.gaps += tokens.length;
      sequence.send(tokens, finish);
      if (finish) this.remove(sequence);
    }
  }
}

/** A route's result is sent as JSON, or as it is if it is text, unless the route has begun a reply itself. */
export type Route = (body: never, response: ServerResponse, query: URLSearchParams) => unknown;

export function serve(layout: string, routes: Record<string, Route>) {
  createServer(async (request, response) => {
    const { pathname, searchParams } = new URL(request.url ?? "", "http://engine");
    const name = `${request.method} ${pathname}`;
    const body = JSON.parse((await text(request)) || "null");
    if (request.method === "POST") record({ layout, route: pathname });
    const route = routes[name];
    if (!route) response.statusCode = 404;
    if (pathname === "/health" && hasFault("unhealthy", layout)) response.statusCode = 503;
    const result = await route?.(body as never, response, searchParams);
    if (!response.headersSent) response.end(typeof result === "string" ? result : JSON.stringify(result));
  }).listen(Number(flag("port")), flag("host"));
}

export function sendEvent(response: ServerResponse, event: object, last: boolean) {
  response.write(`data: ${JSON.stringify(event)}\n\n`);
  if (last) response.end("data: [DONE]\n\n");
}
