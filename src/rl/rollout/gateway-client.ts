import http, { type IncomingMessage } from "node:http";
import https from "node:https";
import { text as readAll } from "node:stream/consumers";
import { z } from "zod";
import { type Clock, sleep } from "../../support/clock.js";
import { DeadlineError, InputError, messageOf } from "../../support/errors.js";
import type { PromptInput, PromptRow } from "./prompts.js";

/** A waiting stream gets a heartbeat every 10 s, so this much silence means that the connection is dead. */
const idleTimeoutMs = 60_000;

/** An error response from the gateway, as opposed to a failed connection. */
export class GatewayError extends Error {
  override readonly name: string = "GatewayError";

  constructor(
    readonly status: number,
    message: string,
    readonly retryAfterMs = 0,
  ) {
    super(message);
  }

  get transient(): boolean {
    return this.status >= 500 || [408, 409, 429].includes(this.status);
  }
}

/** The fields of a streamed completion chunk that rollouts use. */
export interface ChoiceChunk {
  index: number;
  text: string;
  token_ids: number[];
  logprobs: { token_logprobs: number[] };
  finish_reason: string | null;
  weight_version?: string;
}

type StreamEvent = { choices?: ChoiceChunk[]; error?: { status: number; message: string } };

const tokenizedSchema = z.object({ tokens: z.array(z.int()), max_model_len: z.int() });

/**
 * The gateway's API, as rollouts and training use it. It is built on node:http, which costs less per chunk than fetch.
 */
export class GatewayClient {
  private readonly protocol: typeof http | typeof https;
  private readonly agent: http.Agent;

  constructor(
    private readonly url: string,
    private readonly apiKey: string | undefined,
    private readonly signal: AbortSignal,
  ) {
    this.protocol = url.startsWith("https:") ? https : http;
    this.agent = new this.protocol.Agent({ keepAlive: true });
    // All requests share one listener, because adding one for each takes time quadratic in their number.
    signal.addEventListener("abort", this.close);
  }

  async tokenize(input: PromptInput): Promise<z.output<typeof tokenizedSchema>> {
    return tokenizedSchema.parse(JSON.parse(await readAll(await this.post("/tokenize", input))));
  }

  /** Streams a completion, and resolves when the stream ends. */
  async complete(body: object, idempotencyKey: string, read: (choice: ChoiceChunk) => void): Promise<void> {
    const headers = { "Idempotency-Key": idempotencyKey };
    const response = await this.post("/v1/completions", { ...body, stream: true }, headers);
    let rest = "";
    for await (const text of response.setEncoding("utf8")) {
      const lines = (rest + text).split("\n");
      rest = lines.pop() ?? "";
      for (const line of lines) {
        if (!line.startsWith("data: {")) continue;
        const event: StreamEvent = JSON.parse(line.slice(6));
        if (event.error) throw new GatewayError(event.error.status, event.error.message);
        for (const choice of event.choices ?? []) read(choice);
      }
    }
  }

  /** The gateway sends nothing until the update has ended, so it gets `timeoutMs` to answer. */
  async updateWeights(body: object, timeoutMs: number): Promise<void> {
    await readAll(await this.post("/update_weights_from_disk", body, {}, timeoutMs));
  }

  readonly close = (): void => {
    this.signal.removeEventListener("abort", this.close);
    this.agent.destroy();
  };

  private async post(path: string, body: object, extra = {}, timeoutMs = idleTimeoutMs): Promise<IncomingMessage> {
    this.signal.throwIfAborted();
    const headers = {
      "Content-Type": "application/json",
      ...(this.apiKey && { Authorization: `Bearer ${this.apiKey}` }),
      ...extra,
    };
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const options = { method: "POST", headers, agent: this.agent, timeout: timeoutMs };
      const request = this.protocol.request(this.url.replace(/\/+$/, "") + path, options, resolve);
      request.on("timeout", () => request.destroy(new Error(`no answer for ${timeoutMs / 1000} s`)));
      request.on("error", reject).end(JSON.stringify(body));
    });
    if (response.statusCode === 200) return response;
    const retryAfterMs = 1000 * (Number(response.headers["retry-after"]) || 0);
    const status = response.statusCode ?? 500;
    throw new GatewayError(status, errorMessageIn(await readAll(response)) ?? `HTTP status ${status}`, retryAfterMs);
  }
}

/** The message of an OpenAI-style error body. A proxy's error page has none. */
function errorMessageIn(body: string): string | undefined {
  try {
    return String(JSON.parse(body).error.message);
  } catch {
    return undefined;
  }
}

const firstDelayMs = 100;
const longestDelayMs = 3000;

/** Retries calls with exponential backoff, until the job as a whole has made no progress for `patienceMs`. */
export class Retrier {
  private lastProgressAt: number;

  constructor(
    private readonly clock: Clock,
    private readonly patienceMs: number,
    private readonly signal: AbortSignal,
  ) {
    this.lastProgressAt = clock.now();
  }

  markProgress(): void {
    this.lastProgressAt = this.clock.now();
  }

  /** `where` names the prompt in the error if the gateway rejects it. */
  async run<T>(where: string, call: () => Promise<T>): Promise<T> {
    for (let delayMs = firstDelayMs; ; delayMs = Math.min(2 * delayMs, longestDelayMs)) {
      try {
        return await call();
      } catch (error) {
        this.signal.throwIfAborted();
        this.throwUnlessRetryable(error, where);
        const askedMs = error instanceof GatewayError ? Math.min(error.retryAfterMs, this.patienceMs) : 0;
        // The jitter keeps thousands of streams from coming back at the same instant.
        await sleep(this.clock, askedMs + delayMs * Math.random(), this.signal);
      }
    }
  }

  private throwUnlessRetryable(error: unknown, where: string): void {
    if (error instanceof GatewayError && !error.transient) {
      const subject = error.status === 400 || error.status === 413 ? where : "the gateway refused the job";
      throw new InputError(`${subject}: ${error.message}`);
    }
    if (this.clock.now() - this.lastProgressAt > this.patienceMs) {
      throw new DeadlineError(`the gateway gave nothing for ${this.patienceMs / 1000} s: ${messageOf(error)}`);
    }
  }
}

/** Tokenises a row's prompt. `maxNewTokens` is what the model's context leaves for the completion. */
export async function tokenizeRow(
  client: GatewayClient,
  retrier: Retrier,
  { where, input }: PromptRow,
): Promise<{ tokenIds: number[]; maxNewTokens: number }> {
  const { tokens, max_model_len: limit } = await retrier.run(where, () => client.tokenize(input));
  if (tokens.length === 0 || tokens.length >= limit) {
    throw new InputError(`${where}: the prompt has ${tokens.length} tokens, and this model takes 1 to ${limit - 1}`);
  }
  return { tokenIds: tokens, maxNewTokens: limit - tokens.length };
}
