import { type IncomingMessage, request } from "node:http";
import { text } from "node:stream/consumers";
import { z } from "zod";
import { readServerSentEvents } from "../../../support/http.js";
import {
  type ControlApi,
  type EngineAdapter,
  EngineHttpError,
  type EngineRequest,
  type SampleRequest,
  type TokenChunk,
} from "../adapters/adapter.js";
import type { BlockReservation } from "../reshard/protocol.js";

/** The formats of the error bodies of the two engines, and of FastAPI under them. */
const errorSchema = z.union([
  z
    .object({ error: z.object({ message: z.string(), code: z.int().optional().catch(undefined) }) })
    .transform(({ error }) => error),
  z.object({ error: z.string() }).transform(({ error }) => ({ message: error, code: undefined })),
  z.object({ message: z.string() }).transform(({ message }) => ({ message, code: undefined })),
]);

/**
 * Talks to an engine on loopback. It uses node:http, because fetch gives up on a reply after five silent minutes,
 * and a request may wait longer than that for its turn.
 */
export class EngineClient {
  /** Under `reshard`, the blocks that the last move has filled. Every request carries this, as any may arrive first. */
  reservation: BlockReservation | undefined;

  constructor(
    private readonly adapter: EngineAdapter,
    readonly port: number,
  ) {}

  control(signal: AbortSignal): ControlApi {
    return {
      get: async (path) => text(await this.send("GET", { path }, signal)),
      post: async (path, body) => text(await this.send("POST", { path, body }, signal)),
    };
  }

  /** Leaving the loop, or aborting, closes the connection, which both engines take as the request's end. */
  async *generate(sample: SampleRequest, signal: AbortSignal): AsyncGenerator<TokenChunk> {
    const read = this.adapter.reader(sample);
    const response = await this.send("POST", this.adapter.request(sample), signal);
    try {
      for await (const event of readServerSentEvents(response)) {
        const error = event instanceof Object && "error" in event && errorSchema.safeParse(event).data;
        if (error) throw new EngineHttpError(error.code ?? 500, error.message);
        const chunk = read(event);
        if (chunk.tokenIds.length > 0) yield chunk;
      }
    } finally {
      // Destroying a reply that is not complete raises an error, which nobody listens for any more.
      response.on("error", () => undefined).destroy();
    }
  }

  private async send(
    method: string,
    { path, body, headers: own }: Partial<EngineRequest>,
    signal: AbortSignal,
  ): Promise<IncomingMessage> {
    const headers = body && { "content-type": "application/json", ...own };
    // Each call has its own connection, because the server may close a kept-alive one just as it is reused.
    const options = { host: "127.0.0.1", port: this.port, method, path, headers, signal, agent: false };
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      request(options, resolve)
        .on("error", reject)
        .end(body && JSON.stringify(body));
    });
    const status = response.statusCode ?? 500;
    if (status < 300) return response;
    throw new EngineHttpError(status, reasonIn(await text(response)) || `${method} ${path} gave HTTP ${status}`);
  }
}

function reasonIn(reply: string): string {
  try {
    return errorSchema.parse(JSON.parse(reply)).message;
  } catch {
    return reply.trim().slice(0, 500);
  }
}
