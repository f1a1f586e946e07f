import { once } from "node:events";
import { createRequire } from "node:module";
import { Worker } from "node:worker_threads";
import type { TextModel } from "../../model/text/text-model.js";
import { withDeadline } from "../../support/deadline.js";
import { codeOf, DeadlineError } from "../../support/errors.js";
import { ApiError, shuttingDown } from "../api-error.js";
import type { GatewayContext } from "../context.js";
import { type Body, type BodyKind, type Reading, readBody } from "./readers.js";
import type { Outcome, Task } from "./worker.js";

/** Tokenising this much text takes a few milliseconds, for which no open stream gets a token. */
const inlineBytes = 4096;
const maxReadingMs = 120_000;
const maxHeapMiB = 2048;

/**
 * Parses, checks and tokenises requests. Large ones take turns on a thread of their own, so that open streams go on
 * meanwhile. That thread holds a second tokenizer, so it starts only when the first large request comes.
 */
export class BodyReader {
  private worker: Worker | undefined;
  private lastTurn: Promise<unknown> = Promise.resolve();
  private waitingBytes = 0;
  private readonly closing = new AbortController();

  constructor(
    private readonly context: Pick<GatewayContext, "config" | "log" | "clock">,
    private readonly model: TextModel,
  ) {}

  get busy(): boolean {
    return this.waitingBytes > 0;
  }

  /** A request whose client `hasLeft` by its turn is not read. */
  async read<Kind extends BodyKind>(body: Body<Kind>, hasLeft: () => boolean): Promise<Reading<Kind>> {
    const { config } = this.context;
    const size = body.bytes?.length ?? 0;
    if (size <= inlineBytes) return readBody(body, this.model, config);
    if (this.busy && this.waitingBytes + size > config.limits.untokenisedBytes) {
      const message = `${this.waitingBytes} bytes of requests already wait to be tokenised; try again shortly`;
      throw new ApiError(429, "queue_full", message);
    }
    this.waitingBytes += size;
    const turn = this.lastTurn.then(() => {
      if (hasLeft()) throw new ApiError(499, "client_closed", "the client has gone");
      return this.ask(body);
    });
    const ended = (): void => {
      this.waitingBytes -= size;
    };
    this.lastTurn = turn.then(ended, ended);
    const outcome = await turn;
    if ("refusal" in outcome) throw new ApiError(...outcome.refusal);
    return outcome.reading as Reading<Kind>;
  }

  async close(): Promise<void> {
    this.closing.abort(shuttingDown());
    await this.worker?.terminate();
  }

  private async ask(body: Body): Promise<Outcome> {
    const { signal } = this.closing;
    signal.throwIfAborted();
    this.worker ??= this.startWorker();
    const { worker } = this;
    worker.postMessage({ ...body, contextLength: this.model.contextLength } satisfies Task);
    try {
      const answer = once(worker, "message", { signal });
      const [outcome] = await withDeadline(answer, maxReadingMs, "a request to be read", this.context.clock);
      return outcome;
    } catch (error) {
      this.worker = undefined;
      void worker.terminate();
      signal.throwIfAborted();
      if (!(error instanceof DeadlineError) && codeOf(error) !== "ERR_WORKER_OUT_OF_MEMORY") throw error;
      const message = `reading this request takes more than ${maxReadingMs / 1000} s or ${maxHeapMiB} MiB; split it`;
      throw new ApiError(413, "request_too_large", message);
    }
  }

  private startWorker(): Worker {
    const script = createRequire(import.meta.url).resolve("#dist/src/gateway/reading/worker.js");
    const resourceLimits = { maxOldGenerationSizeMb: maxHeapMiB };
    const worker = new Worker(script, { workerData: this.context.config, resourceLimits });
    return worker.on("error", (err) => this.context.log.warn({ err }, "the thread that reads large requests ended"));
  }
}
