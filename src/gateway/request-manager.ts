import { createHash, randomBytes, randomInt } from "node:crypto";
import type { Request, Response } from "express";
import type { TextModel } from "../model/tokenizer/text-model.js";
import { sleep } from "../support/clock.js";
import { callerOf } from "./auth.js";
import type { GatewayContext } from "./context.js";
import type { ProcessedRequest, ResolvedParams, TokenizedRequest } from "./endpoints/protocol.js";
import { HttpError, shuttingDown } from "./errors.js";
import type { Journal, JournalEntry } from "./journal/journal.js";
import { type ChoiceDelta, OutputProcessor } from "./output-processor.js";
import type { ResponseWriter } from "./response-writer.js";
import type { RequestRouter } from "./router/router.js";
import { SampleBuffer, SequenceGroup } from "./router/sequence-group.js";

/** How long a draining gateway waits for the next request of a client that it has just answered. */
const quietMs = 250;

const superseded = (): HttpError =>
  new HttpError(409, "request_superseded", "a later request with the same Idempotency-Key has taken this one over");

/** How an endpoint names its requests and writes their responses. */
interface Endpoint {
  idPrefix: string;
  createWriter(id: string): ResponseWriter;
}

/** Holds the gateway's open requests, from their admission to the end of their response. */
export class RequestManager {
  draining = false;
  private readonly open = new Set<RequestState>();
  private closed = false;
  private busyAt = 0;

  constructor(
    private readonly context: GatewayContext,
    private readonly model: TextModel,
    private readonly router: RequestRouter,
    private readonly journal: Journal,
  ) {}

  /** Admits a request, opens its journal entry and submits it to the router. It returns before the first token. */
  async serve(
    { request, resolved }: ProcessedRequest,
    endpoint: Endpoint,
    incoming: Request,
    response: Response,
  ): Promise<void> {
    const { context, model, router, journal } = this;
    const sequences = request.prompts.length * resolved.sampleIndices.length;
    this.admit(resolved.tier, sequences, response);

    const id = `${endpoint.idPrefix}-${randomBytes(16).toString("hex")}`;
    const chosenKey = incoming.get("Idempotency-Key");
    const { seed } = request.parameters;
    let state: RequestState | undefined;
    const spec = {
      // One caller's keys can never name another's requests.
      key: createHash("sha256")
        .update(`${callerOf(incoming)}${chosenKey || id}`)
        .digest("base64url"),
      fingerprint: resolved.fingerprint,
      seed: seed === undefined ? randomInt(2 ** 47) : seed % Number.MAX_SAFE_INTEGER,
      superseded: () => state?.fail(superseded()),
    };
    const entry = await journal.open(spec, Boolean(chosenKey));
    try {
      // While Redis was asked, the client may have left or retried, and the queue may have filled.
      if (response.closed || !journal.holds(entry)) throw superseded();
      this.admit(resolved.tier, sequences, response);
    } catch (error) {
      journal.delete(entry);
      throw error;
    }

    const ended = (): void => {
      journal.delete(entry);
      if (state) this.open.delete(state);
      this.busyAt = context.clock.now();
    };
    response.set("X-Request-Id", id);
    const writer = endpoint.createWriter(id);
    state = new RequestState({ id, request, resolved, entry, writer, model, router, ended });
    this.open.add(state);
    response.once("close", () => state?.drop());
    state.start();
  }

  get size(): number {
    return this.open.size;
  }

  /** Ends the requests with these ids, or all of them, and returns how many there were. */
  abort(ids: string[]): number {
    const wanted = new Set<unknown>(ids);
    const chosen = [...this.open].filter((one) => wanted.size === 0 || one.ids.some((id) => wanted.has(id)));
    for (const state of chosen) state.abort();
    return chosen.length;
  }

  /**
   * Serves on until nothing is open or the time is up, and leaves what is still open in the journal. A client on a
   * kept-alive connection cannot know to go elsewhere, so it gets one more response, which closes that connection.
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
    for (const state of this.open) state.fail(shuttingDown());
  }

  private admit(tier: number, sequences: number, response: Response): void {
    if (this.draining) response.set("Connection", "close");
    if (this.closed) throw shuttingDown();
    this.router.admit(tier, sequences);
  }
}

interface RequestParts {
  id: string;
  request: TokenizedRequest;
  resolved: ResolvedParams;
  entry: JournalEntry;
  writer: ResponseWriter;
  model: TextModel;
  router: RequestRouter;
  /** Called once, however the request ends. */
  ended(): void;
}

/** One open request. It has a sequence group for each prompt, and passes their tokens, as text, to its response. */
class RequestState {
  /** The gateway's id, and the client's own if it gave one. */
  readonly ids: unknown[];
  private readonly groups: SequenceGroup[];
  /** By choice index. */
  private readonly unfinished = new Map<number, OutputProcessor>();
  private done = false;

  constructor(private readonly parts: RequestParts) {
    this.ids = [parts.id, parts.request.parameters.request_id];
    this.groups = parts.request.prompts.map((tokenIds, prompt) => this.createGroup(tokenIds, prompt));
  }

  /** Replays the output that the client or the journal already has, then submits the rest of the work. */
  start(): void {
    const samples = this.groups.flatMap((group) => [...group.samples.values()]);
    for (const [index, chunks] of (this.parts.request.continueFrom ?? []).entries()) {
      for (const chunk of chunks) samples[index]?.accept(chunk);
    }
    for (const [prompt, group] of this.groups.entries()) {
      for (const sample of group.samples.values()) this.parts.entry.track(prompt, sample);
    }
    for (const group of this.groups) if (!this.done) this.parts.router.submit(group);
  }

  /** Ends every choice where it stands, as a success. */
  abort(): void {
    this.cancelGroups();
    for (const [index, output] of this.unfinished) this.deliver(index, output.abort());
  }

  fail(error: HttpError): void {
    if (this.done) return;
    this.drop();
    this.parts.writer.fail(error);
  }

  /** Frees everything, and sends nothing more to the client. */
  drop(): void {
    if (this.done) return;
    this.cancelGroups();
    this.end();
  }

  private createGroup(promptTokenIds: number[], prompt: number): SequenceGroup {
    const { request, resolved, entry, model } = this.parts;
    const { parameters } = request;
    const samples = resolved.sampleIndices.map((sampleIndex, position) => {
      const index = prompt * resolved.sampleIndices.length + position;
      const detokenizer = model.tokenizer.detokenizer({
        skipSpecialTokens: parameters.skip_special_tokens,
        promptTokenIds: request.continuesPrompt ? promptTokenIds : [],
      });
      const output = new OutputProcessor(detokenizer, parameters, resolved.sampling.stopTokenIds);
      this.unfinished.set(index, output);
      return new SampleBuffer(sampleIndex, (chunk) => this.deliver(index, output.process(chunk)));
    });
    // The engine's length may have shrunk since the request was checked, and then the router refuses it.
    const room = resolved.openEnded
      ? Math.max(1, model.contextLength - promptTokenIds.length)
      : resolved.sampling.maxTokens;
    const sampling = {
      ...resolved.sampling,
      maxTokens: Math.min(resolved.sampling.maxTokens, room),
      // Without a seed from the client, equal prompts in one request should still differ.
      seed: entry.spec.seed + (parameters.seed === undefined ? prompt : 0),
    };
    const spec = { promptTokenIds, sampling, openEnded: resolved.openEnded, tier: resolved.tier };
    return new SequenceGroup(spec, samples, (error) => this.fail(error));
  }

  /** Writes new output of a choice, and returns whether the choice goes on. */
  private deliver(index: number, delta: ChoiceDelta): boolean {
    this.parts.writer.add(index, delta);
    if (!delta.finishReason) return true;
    this.unfinished.delete(index);
    if (this.unfinished.size === 0) {
      this.parts.writer.finish();
      this.end();
    }
    return false;
  }

  private cancelGroups(): void {
    for (const group of this.groups) this.parts.router.cancel(group);
  }

  private end(): void {
    this.done = true;
    this.parts.ended();
  }
}
