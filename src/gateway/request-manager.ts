import { createHash, randomBytes, randomInt } from "node:crypto";
import type { Request, Response } from "express";
import type { TextModel } from "../model/tokenizer/text-model.js";
import { sleep } from "../support/clock.js";
import { callerOf } from "./auth.js";
import type { GatewayContext } from "./context.js";
import type { TokenizedRequest } from "./endpoints/protocol.js";
import { HttpError, shuttingDown } from "./errors.js";
import type { ProcessedRequest, ResolvedParams } from "./input-processor.js";
import type { Journal, JournalEntry } from "./journal/journal.js";
import { type ChoiceDelta, OutputProcessor } from "./output-processor.js";
import type { ResponseWriter } from "./response-writer.js";
import type { RequestRouter } from "./router/router.js";
import { SampleBuffer, SequenceGroup } from "./router/sequence-group.js";

/** How long a draining gateway waits for the next request of a client that it has just answered. */
const quietMs = 250;

const superseded = (): HttpError =>
  new HttpError(409, "request_superseded", "a later request with the same Idempotency-Key has taken this one over");

/** How an endpoint names and answers a request. */
interface Endpoint {
  idPrefix: string;
  answer(id: string): ResponseWriter;
}

/** The requests that one gateway has open. */
export class RequestManager {
  draining = false;
  private readonly open = new Set<RequestState>();
  private closed = false;
  private busyAt = 0;

  constructor(
    private readonly context: GatewayContext,
    private readonly model: TextModel,
    private readonly dispatcher: RequestRouter,
    private readonly journal: Journal,
  ) {}

  async serve(
    { request, resolved: plan }: ProcessedRequest,
    endpoint: Endpoint,
    incoming: Request,
    response: Response,
  ): Promise<void> {
    const { context, model, dispatcher, journal } = this;
    const sequences = request.prompts.length * plan.sampleIndices.length;
    this.admit(plan.tier, sequences, response);

    const id = `${endpoint.idPrefix}-${randomBytes(16).toString("hex")}`;
    const chosenKey = incoming.get("Idempotency-Key");
    const { seed } = request.parameters;
    let exchange: RequestState | undefined;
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
    exchange = new RequestState({ id, request, plan, entry, reply, model, dispatcher, ended });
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

interface Parts {
  id: string;
  request: TokenizedRequest;
  plan: ResolvedParams;
  entry: JournalEntry;
  reply: ResponseWriter;
  model: TextModel;
  dispatcher: RequestRouter;
  /** Called once, however the request ends. */
  ended(): void;
}

/** One open request: a job for each of its prompts, and the way from their tokens to its reply. */
export class RequestState {
  /** The gateway's id, and the client's own if it gave one. */
  readonly ids: unknown[];
  private readonly groups: SequenceGroup[];
  /** By choice index. */
  private readonly unfinished = new Map<number, OutputProcessor>();
  private over = false;

  constructor(private readonly parts: Parts) {
    this.ids = [parts.id, parts.request.parameters.request_id];
    this.groups = parts.request.prompts.map((tokenIds, prompt) => this.createGroup(tokenIds, prompt));
  }

  start(): void {
    const samples = this.groups.flatMap((job) => [...job.samples.values()]);
    for (const [index, pieces] of (this.parts.request.continueFrom ?? []).entries()) {
      for (const piece of pieces) samples[index]?.accept(piece);
    }
    for (const [prompt, job] of this.groups.entries()) {
      for (const sample of job.samples.values()) this.parts.entry.track(prompt, sample);
    }
    for (const job of this.groups) if (!this.over) this.parts.dispatcher.submit(job);
  }

  /** Ends every choice where it stands, as a success. */
  abort(): void {
    this.cancelGroups();
    for (const [index, text] of this.unfinished) this.deliver(index, text.abort());
  }

  fail(error: HttpError): void {
    if (this.over) return;
    this.drop();
    this.parts.reply.fail(error);
  }

  /** Frees everything, and says no more to the client. */
  drop(): void {
    if (this.over) return;
    this.cancelGroups();
    this.end();
  }

  private createGroup(promptTokenIds: number[], prompt: number): SequenceGroup {
    const { request, plan, entry, model } = this.parts;
    const { parameters } = request;
    const samples = plan.sampleIndices.map((sampleIndex, position) => {
      const index = prompt * plan.sampleIndices.length + position;
      const detokenizer = model.tokenizer.detokenizer({
        skipSpecialTokens: parameters.skip_special_tokens,
        promptTokenIds: request.continuesPrompt ? promptTokenIds : [],
      });
      const text = new OutputProcessor(detokenizer, parameters, plan.sampling.stopTokenIds);
      this.unfinished.set(index, text);
      return new SampleBuffer(sampleIndex, (piece) => this.deliver(index, text.process(piece)));
    });
    // The engine's length may have shrunk since the request was checked, and then the dispatcher refuses it.
    const room = plan.openEnded ? Math.max(1, model.contextLength - promptTokenIds.length) : plan.sampling.maxTokens;
    const sampling = {
      ...plan.sampling,
      maxTokens: Math.min(plan.sampling.maxTokens, room),
      // Without a seed from the client, equal prompts in one request should still differ.
      seed: entry.spec.seed + (parameters.seed === undefined ? prompt : 0),
    };
    const spec = { promptTokenIds, sampling, openEnded: plan.openEnded, tier: plan.tier };
    return new SequenceGroup(spec, samples, (error) => this.fail(error));
  }

  /** Returns whether the choice goes on. */
  private deliver(index: number, delta: ChoiceDelta): boolean {
    this.parts.reply.add(index, delta);
    if (!delta.finishReason) return true;
    this.unfinished.delete(index);
    if (this.unfinished.size === 0) {
      this.parts.reply.finish();
      this.end();
    }
    return false;
  }

  private cancelGroups(): void {
    for (const job of this.groups) this.parts.dispatcher.cancel(job);
  }

  private end(): void {
    this.over = true;
    this.parts.ended();
  }
}
