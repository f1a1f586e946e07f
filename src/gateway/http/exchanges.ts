import { createHash, randomBytes, randomInt } from "node:crypto";
import type { Request, Response } from "express";
import type { TextModel } from "../../model/text/text-model.js";
import { sleep } from "../../support/clock.js";
import { ApiError, shuttingDown } from "../api-error.js";
import type { GatewayContext } from "../context.js";
import type { Dispatcher } from "../dispatch/dispatcher.js";
import type { Journal } from "../journal/journal.js";
import type { Planned } from "../reading/readers.js";
import { callerOf } from "./access.js";
import type { Answer } from "./answer.js";
import { Exchange } from "./exchange.js";

/** How long a draining gateway waits for the next request of a client that it has just answered. */
const quietMs = 250;

const superseded = (): ApiError =>
  new ApiError(409, "request_superseded", "a later request with the same Idempotency-Key has taken this one over");

/** How an endpoint names and answers a request. */
interface Endpoint {
  idPrefix: string;
  answer(id: string): Answer;
}

/** The requests that one gateway has open. */
export class Exchanges {
  draining = false;
  private readonly open = new Set<Exchange>();
  private closed = false;
  private busyAt = 0;

  constructor(
    private readonly context: GatewayContext,
    private readonly model: TextModel,
    private readonly dispatcher: Dispatcher,
    private readonly journal: Journal,
  ) {}

  async serve({ request, plan }: Planned, endpoint: Endpoint, incoming: Request, response: Response): Promise<void> {
    const { context, model, dispatcher, journal } = this;
    const sequences = request.prompts.length * plan.sampleIndices.length;
    this.admit(plan.tier, sequences, response);

    const id = `${endpoint.idPrefix}-${randomBytes(16).toString("hex")}`;
    const chosenKey = incoming.get("Idempotency-Key");
    const { seed } = request.parameters;
    let exchange: Exchange | undefined;
    const spec = {
      // One caller's keys can never name another's requests.
      key: createHash("sha256")
        .update(`${callerOf(incoming)}${chosenKey || id}`)
        .digest("base64url"),
      fingerprint: plan.fingerprint,
      seed: seed === undefined ? randomInt(2 ** 47) : seed % Number.MAX_SAFE_INTEGER,
      superseded: () => exchange?.fail(superseded()),
    };
    const entry = await journal.open(spec, Boolean(chosenKey));
    try {
      // Much may have happened while Redis was asked.
      if (response.closed || !journal.holds(entry)) throw superseded();
      this.admit(plan.tier, sequences, response);
    } catch (error) {
      journal.delete(entry);
      throw error;
    }

    const ended = (): void => {
      journal.delete(entry);
      if (exchange) this.open.delete(exchange);
      this.busyAt = context.clock.now();
    };
    response.set("X-Request-Id", id);
    const reply = endpoint.answer(id);
    exchange = new Exchange({ id, request, plan, entry, reply, model, dispatcher, ended });
    this.open.add(exchange);
    response.once("close", () => exchange?.drop());
    exchange.start();
  }

  get size(): number {
    return this.open.size;
  }

  /** Ends the requests with these ids, or all of them, and returns how many there were. */
  abort(ids: string[]): number {
    const wanted = new Set<unknown>(ids);
    const chosen = [...this.open].filter((one) => wanted.size === 0 || one.ids.some((id) => wanted.has(id)));
    for (const exchange of chosen) exchange.abort();
    return chosen.length;
  }

  /**
   * Serves on until nothing is open or the time is up, and leaves what is still open in the journal. A client on a
   * kept-alive connection cannot know to go elsewhere, so it gets one more answer, which closes that connection.
   */
  async drain(arriving: () => boolean): Promise<void> {
    const { clock, config } = this.context;
    const deadline = clock.now() + config.limits.drainMs;
    this.draining = true;
    this.busyAt = clock.now();
    const busy = (): boolean => this.open.size > 0 || arriving() || clock.now() - this.busyAt < quietMs;
    while (busy() && clock.now() < deadline) await sleep(clock, quietMs / 5);
    this.closed = true;
    await this.journal.close();
    for (const exchange of this.open) exchange.fail(shuttingDown());
  }

  private admit(tier: number, sequences: number, response: Response): void {
    if (this.draining) response.set("Connection", "close");
    if (this.closed) throw shuttingDown();
    this.dispatcher.admit(tier, sequences);
  }
}
