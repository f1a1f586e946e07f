import { createHash } from "node:crypto";
import { once } from "node:events";
import { createRequire } from "node:module";
import { Worker } from "node:worker_threads";
import type { TextModel } from "../model/tokenizer/text-model.js";
import type { GatewayConfig, Tier } from "../protocol/gateway-config.js";
import { KeyedMutex, withDeadline } from "../support/async.js";
import { range } from "../support/collections.js";
import { codeOf, DeadlineError, messageOf } from "../support/errors.js";
import type { GatewayContext } from "./context.js";
import { parseChatRequest } from "./endpoints/chat.js";
import { parseCompletionRequest } from "./endpoints/completions.js";
import { parseGenerateRequest } from "./endpoints/generate.js";
import {
  checkTokenIds,
  type ProcessedRequest,
  type ResolvedParams,
  type TokenizedRequest,
} from "./endpoints/protocol.js";
import { detokenize, tokenize } from "./endpoints/tokenize.js";
import { HttpError, invalidValue, shuttingDown, tooLong } from "./errors.js";

/** Tokenising this much text takes a few milliseconds, for which no open stream gets a token. */
const inlineBytes = 4096;
const maxProcessingMs = 120_000;
const maxHeapMiB = 2048;

const maxDepth = 64;
/** Numbers do not count, since prompts are made of them. A long chat with many tools has some tens of thousands. */
const maxValues = 2 ** 18;

const utf8 = new TextDecoder("utf-8", { fatal: true });

/** The messages to and from input-thread.ts. */
export type InputTask = RequestBody & { contextLength: number };
export type InputResult = { processed: unknown } | { refusal: ConstructorParameters<typeof HttpError> };

/**
 * Parses, checks and tokenises requests. Large ones take turns on a thread of their own, so that open streams go on
 * meanwhile. That thread holds a second tokenizer, so it starts only when the first large request comes.
 */
export class InputProcessor {
  private worker: Worker | undefined;
  private readonly mutex = new KeyedMutex();
  private waitingBytes = 0;
  private readonly closing = new AbortController();

  constructor(
    private readonly context: Pick<GatewayContext, "config" | "log" | "clock">,
    private readonly model: TextModel,
  ) {}

  get busy(): boolean {
    return this.waitingBytes > 0;
  }

  /** A large request is dropped if its client `hasLeft` by the time that its turn comes. */
  async process<Kind extends BodyKind>(body: RequestBody<Kind>, hasLeft: () => boolean): Promise<ProcessedBody<Kind>> {
    const { config } = this.context;
    const size = body.bytes?.length ?? 0;
    if (size <= inlineBytes) return processBody(body, this.model, config);
    if (this.busy && this.waitingBytes + size > config.limits.untokenisedBytes) {
      const message = `${this.waitingBytes} bytes of requests already wait to be tokenised; try again shortly`;
      throw new HttpError(429, "queue_full", message);
    }
    this.waitingBytes += size;
    const turn = this.mutex.runExclusive("thread", async () => {
      if (hasLeft()) throw new HttpError(499, "client_closed", "the client has gone");
      return this.processOnThread(body);
    });
    const result = await turn.finally(() => {
      this.waitingBytes -= size;
    });
    if ("refusal" in result) throw new HttpError(...result.refusal);
    return result.processed as ProcessedBody<Kind>;
  }

  async close(): Promise<void> {
    this.closing.abort(shuttingDown());
    await this.worker?.terminate();
  }

  private async processOnThread(body: RequestBody): Promise<InputResult> {
    const { signal } = this.closing;
    signal.throwIfAborted();
    this.worker ??= this.startThread();
    const { worker } = this;
    worker.postMessage({ ...body, contextLength: this.model.contextLength } satisfies InputTask);
    try {
      const answer = once(worker, "message", { signal });
      const [result] = await withDeadline(answer, maxProcessingMs, "a request to be read", this.context.clock);
      return result;
    } catch (error) {
      this.worker = undefined;
      void worker.terminate();
      signal.throwIfAborted();
      if (!(error instanceof DeadlineError) && codeOf(error) !== "ERR_WORKER_OUT_OF_MEMORY") throw error;
      const message = `reading this request takes more than ${maxProcessingMs / 1000} s or ${maxHeapMiB} MiB; split it`;
      throw new HttpError(413, "request_too_large", message);
    }
  }

  private startThread(): Worker {
    const script = createRequire(import.meta.url).resolve("#dist/src/gateway/input-thread.js");
    const resourceLimits = { maxOldGenerationSizeMb: maxHeapMiB };
    const worker = new Worker(script, { workerData: this.context.config, resourceLimits });
    return worker.on("error", (err) =>
      this.context.log.warn({ err }, "the thread that tokenises large requests ended"),
    );
  }
}

type Parser<Result> = (model: TextModel, body: unknown, config: GatewayConfig) => Result;

function withResolvedParams<Request extends TokenizedRequest>(
  parse: Parser<Request>,
): Parser<ProcessedRequest<Request>> {
  return (model, body, config) => {
    const request = parse(model, body, config);
    return { request, resolved: resolveParams(request, model, config) };
  };
}

/** A parser does all the work that grows with a body's size. It returns plain data, so any thread can run it. */
const parsers = {
  completion: withResolvedParams(parseCompletionRequest),
  chat: withResolvedParams(parseChatRequest),
  generate: withResolvedParams(parseGenerateRequest),
  tokenize,
  detokenize,
};

export type BodyKind = keyof typeof parsers;
export type ProcessedBody<Kind extends BodyKind> = ReturnType<(typeof parsers)[Kind]>;

export interface RequestBody<Kind extends BodyKind = BodyKind> {
  kind: Kind;
  /** Absent unless the request said that it is JSON. */
  bytes: Uint8Array | undefined;
}

/** Processes a body on the calling thread. Throws an `HttpError` if the request is at fault. */
export function processBody<Kind extends BodyKind>(
  body: RequestBody<Kind>,
  model: TextModel,
  config: GatewayConfig,
): ProcessedBody<Kind> {
  return parsers[body.kind](model, parseJsonBody(body.bytes), config) as ProcessedBody<Kind>;
}

/** Parses JSON within limits of depth and size, so that schemas and chat templates cannot recurse without end. */
function parseJsonBody(bytes: Uint8Array | undefined): unknown {
  if (bytes === undefined) return undefined;
  let body: unknown;
  try {
    body = JSON.parse(utf8.decode(bytes));
  } catch (error) {
    throw unreadable(messageOf(error));
  }
  let values = 0;
  const visit = (value: unknown, depth: number): void => {
    if (typeof value === "number") return;
    if (++values > maxValues) throw unreadable(`it has more than ${maxValues} values besides numbers`);
    if (typeof value !== "object" || value === null) return;
    if (depth > maxDepth) throw unreadable(`it is nested more than ${maxDepth} levels deep`);
    for (const child of Array.isArray(value) ? value : Object.values(value)) visit(child, depth + 1);
  };
  visit(body, 1);
  return body;
}

function unreadable(cause: string): HttpError {
  return new HttpError(400, "invalid_request", `cannot read the request: ${cause}`);
}

export function checkModelName(config: GatewayConfig, name: string | undefined): void {
  if (name === undefined || name === config.service.name) return;
  const message = `there is no model "${name.slice(0, 256)}"; this service's is "${config.service.name}"`;
  throw new HttpError(404, "model_not_found", message, "model");
}

function resolveParams(request: TokenizedRequest, model: TextModel, config: GatewayConfig): ResolvedParams {
  const { parameters, prompts } = request;
  checkModelName(config, parameters.model);
  const budget = parameters.max_completion_tokens ?? parameters.max_tokens;
  const limit = budget ?? model.samplingDefaults.maxTokens ?? request.defaultMaxTokens;
  const sampling = samplingOf(request, model, limit ?? model.contextLength);
  if (sampling.minTokens > sampling.maxTokens) throw invalidValue("min_tokens", "min_tokens is more than max_tokens");
  for (const { length } of prompts) {
    const needed = budget ?? Math.max(1, sampling.minTokens);
    if (length === 0) throw invalidValue("prompt", "the prompt has no tokens");
    if (length + needed > model.contextLength) throw tooLong(length, needed, model.contextLength, "the context length");
  }
  // The engine's length may change between a request and its retry.
  const maxTokens = limit ?? model.declaredLength;
  const decisive = [prompts, { ...sampling, maxTokens }, parameters.seed, parameters.stop];
  return {
    tier: tierOf(config.tiers, parameters.service_tier),
    sampleIndices: sampleIndicesOf(request),
    sampling,
    openEnded: budget === undefined,
    fingerprint: createHash("sha256").update(JSON.stringify(decisive)).digest("base64url"),
  };
}

function samplingOf(request: TokenizedRequest, model: TextModel, maxTokens: number): ResolvedParams["sampling"] {
  const { parameters } = request;
  const defaults = model.samplingDefaults;
  const logitBias = Object.entries(parameters.logit_bias).map(([id, bias]): [number, number] => {
    if (!/^\d+$/.test(id)) throw invalidValue("logit_bias", `logit_bias: "${id.slice(0, 64)}" is not a token id`);
    return [Number(id), bias];
  });
  const biasedIds = logitBias.map(([id]) => id);
  checkTokenIds(model, biasedIds, "logit_bias");
  const stopTokenIds = checkTokenIds(model, parameters.stop_token_ids, "stop_token_ids");
  return {
    maxTokens,
    minTokens: parameters.min_tokens,
    temperature: parameters.temperature ?? defaults.temperature ?? 1,
    topP: parameters.top_p ?? defaults.topP ?? 1,
    topK: Math.min(Math.max(parameters.top_k ?? defaults.topK ?? 0, 0), model.vocabSize),
    minP: parameters.min_p ?? defaults.minP ?? 0,
    presencePenalty: parameters.presence_penalty,
    frequencyPenalty: parameters.frequency_penalty,
    repetitionPenalty: parameters.repetition_penalty ?? defaults.repetitionPenalty ?? 1,
    logitBias,
    stopTokenIds: [...new Set([...stopTokenIds, ...(parameters.ignore_eos ? [] : model.stopTokenIds)])],
    topLogprobs: request.topLogprobs ?? 0,
    logprobsMode: parameters.logprobs_mode,
  };
}

function sampleIndicesOf({ parameters }: TokenizedRequest): number[] {
  const { sample_indices: chosen, n = chosen?.length ?? 1 } = parameters;
  if (chosen && chosen.length !== n)
    throw invalidValue("n", `n is ${n}, but sample_indices has ${chosen.length} entries`);
  return chosen ?? range(n);
}

function tierOf(tiers: Tier[], name = "auto"): number {
  const index = tiers.findIndex((tier) => tier.name === name);
  if (index >= 0) return index;
  if (name === "auto" || name === "default") return tiers.length - 1;
  const names = tiers.map((tier) => tier.name).join(", ");
  throw invalidValue("service_tier", `there is no tier "${name.slice(0, 64)}"; this service has ${names}`);
}
