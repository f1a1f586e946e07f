import { randomUUID } from "node:crypto";
import type { EngineListener, EngineUpdate, HeldSample } from "../../protocol/engine.js";
import type { FinishReason, GenerationId, GenerationRequest, SamplingParams } from "../../protocol/generation.js";
import type { SwitchStats } from "../../protocol/reports.js";
import { withDeadline } from "../../support/async.js";
import type { Clock } from "../../support/clock.js";
import { sumOf } from "../../support/collections.js";
import { messageOf } from "../../support/errors.js";
import type { Logger } from "../../support/log.js";
import { EngineHttpError, type SampleRequest, type TokenChunk } from "./adapters/adapter.js";
import type { MovedKv } from "./reshard/protocol.js";
import type { EngineClient } from "./server/client.js";

/** One sample that an engine is generating. */
export interface SampleStream {
  generation: GenerationRequest;
  sample: number;
  output: number[];
  /** Whether this server has generated a token for it, so that its prefill is done. */
  decoding: boolean;
  /** Identifies its current HTTP request to the reshard plugin. */
  key: string;
  /** Settles when its connection to the engine has ended. It is set once that has brought a token. */
  reply?: Promise<void>;
  /** Closes its connection to the engine. */
  stop: AbortController;
}

interface StreamsOptions {
  listener: Pick<EngineListener, "tokens" | "refused">;
  clock: Clock;
  log: Logger;
  /** Is called when a replayed sample generates its first new token, `ms` after it arrived. */
  resumed?(ms: number): void;
  /** A sample's reply broke off, and the sample was dropped. */
  lost?(error: unknown): void;
}

/** The engine is full or paused, and the request is not at fault. */
const busyStatuses = [429, 503];

/** A sample whose reply has not ended this long after a pause goes on from the tokens that have come. */
const lastReplyMs = 5000;

/** The samples in flight, with one HTTP request each. The engine's prefix cache lets them share a prompt. */
export class SampleStreams {
  /** When the last token came, or the first request after an idle time. It is used to detect a hung engine. */
  progressAtMs = 0;
  size = 0;
  private readonly open = new Map<GenerationId, Set<SampleStream>>();
  private pending: EngineUpdate[] = [];
  /** The engine is about to abort every request, and the samples will go on at another server. */
  private pausing = false;

  constructor(private readonly options: StreamsOptions) {}

  get all(): SampleStream[] {
    return [...this.open.values()].flatMap((streams) => [...streams]);
  }

  held(): HeldSample[] {
    return this.all.map(({ generation, sample, output }) => ({ id: generation.id, sample, tokens: output.length }));
  }

  start(generation: GenerationRequest, client: EngineClient): void {
    if (this.open.has(generation.id)) return;
    if (this.open.size === 0) this.progressAtMs = this.options.clock.now();
    for (const stream of this.adopt(generation, [])) this.connect(stream, client);
  }

  /** Holds samples without asking an engine for them. `keys` are those that they had at another agent. */
  adopt(generation: GenerationRequest, keys: string[]): SampleStream[] {
    return generation.samples.map(({ index, tokenIds }, place) => {
      const fresh = { output: [...tokenIds], decoding: false, stop: new AbortController() };
      const stream = { generation, sample: index, key: keys[place] ?? "", ...fresh };
      this.open.set(generation.id, (this.open.get(generation.id) ?? new Set()).add(stream));
      this.size += 1;
      return stream;
    });
  }

  /** From now on, a sample whose reply ends is kept for `reconnect`. */
  expectPause(): void {
    this.pausing = true;
  }

  /**
   * After a pause, reads the replies that have begun to their ends, and closes the others. The engine may be far ahead
   * of its HTTP server, and it keeps no blocks for a request that it has finished.
   */
  async disconnect(): Promise<void> {
    const replies = Promise.all(this.all.map(({ reply }) => reply));
    await withDeadline(replies, lastReplyMs, "the last replies", this.options.clock).catch(() => undefined);
    for (const { stop } of this.all) stop.abort();
    this.flush();
  }

  /** Asks another server for the rest of every sample. Those whose KV has moved there, by key, go first. */
  reconnect(client: EngineClient, moved: Map<string, MovedKv>): void {
    const samples = this.all.map((stream) => ({ stream, kv: moved.get(stream.key) }));
    for (const { stream, kv } of samples.toSorted((a, b) => Number(!a.kv) - Number(!b.kv))) {
      stream.decoding = kv !== undefined && stream.output.length > 0;
      this.connect(stream, client, kv);
    }
    this.progressAtMs = this.options.clock.now();
  }

  cancel(id: GenerationId, sample?: number): void {
    for (const stream of this.open.get(id) ?? [])
      if (sample === undefined || stream.sample === sample) this.close(stream);
  }

  /** Has the gateways continue every sample from the tokens that they have. */
  handBack(message: string): Pick<SwitchStats, "requestsMoved" | "tokensRecomputed"> {
    const prefilled = this.all.filter(({ decoding }) => decoding);
    // Samples of one prompt share its prefill, and a sample's last token has not been computed yet.
    const prompts = new Map(prefilled.map(({ generation }) => [generation.id, generation.promptTokenIds.length]));
    const tokensRecomputed = sumOf(prompts.values(), Number) + sumOf(prefilled, ({ output }) => output.length - 1);
    const requestsMoved = this.size;
    this.refuse([...this.open.keys()], true, message);
    return { requestsMoved, tokensRecomputed };
  }

  dropAll(): void {
    for (const stream of this.all) this.close(stream);
    this.flush();
  }

  private connect(stream: SampleStream, client: EngineClient, moved?: MovedKv): void {
    this.pausing = false;
    stream.stop = new AbortController();
    stream.reply = undefined;
    const { signal } = stream.stop;
    const begun = (): void => {
      stream.reply = reply;
    };
    const reply = this.run(stream, client, moved, begun).catch((error) => {
      if (!signal.aborted && !this.pausing) this.onError(stream, error);
    });
  }

  /**
   * Streams one sample. If the engine stops at a token that is not among the request's stop tokens, it is asked again.
   */
  private async run(
    stream: SampleStream,
    client: EngineClient,
    moved: MovedKv | undefined,
    begun: () => void,
  ): Promise<void> {
    const { clock, resumed } = this.options;
    const { output, stop, generation } = stream;
    const came = { atMs: clock.now(), tokens: output.length };
    if (output.length >= generation.sampling.maxTokens) this.emit(stream, { tokenIds: [], logprobs: [] });
    while (!stop.signal.aborted && !this.pausing) {
      const before = output.length;
      stream.key = randomUUID();
      const transfer = transferOf(stream, client, before === came.tokens ? moved : undefined);
      for await (const chunk of client.generate({ ...requestFor(stream), transfer }, stop.signal)) {
        if (stop.signal.aborted) return;
        if (!stream.decoding && came.tokens > 0) resumed?.(clock.now() - came.atMs);
        begun();
        this.emit(stream, chunk);
      }
      if (output.length === before) throw new Error("the reply ended without a token");
    }
  }

  private emit(stream: SampleStream, chunk: TokenChunk): void {
    const { generation, sample, output } = stream;
    const { length, finishReason } = cut(chunk.tokenIds, output.length, generation.sampling);
    const tokenIds = chunk.tokenIds.slice(0, length);
    const update = { id: generation.id, sample, offset: output.length, tokenIds, finishReason };
    const logprobs = { logprobs: chunk.logprobs.slice(0, length), topLogprobs: chunk.topLogprobs?.slice(0, length) };
    // The sequences of one engine step arrive on many sockets, and leave in one message.
    if (this.pending.push({ ...update, ...logprobs }) === 1) setImmediate(() => this.flush());
    output.push(...tokenIds);
    stream.decoding = true;
    this.progressAtMs = this.options.clock.now();
    if (finishReason) this.close(stream);
  }

  private onError(stream: SampleStream, error: unknown): void {
    const busy = error instanceof EngineHttpError && busyStatuses.includes(error.status);
    if (error instanceof EngineHttpError && (busy || error.status < 500)) {
      this.refuse([stream.generation.id], busy, error.message);
      return;
    }
    // The gateway notices the missing sample and replays it. It counts such losses, so a request that crashes every
    // engine is not retried for ever.
    this.options.log.debug({ id: stream.generation.id, sample: stream.sample }, `lost a sample: ${messageOf(error)}`);
    this.options.lost?.(error);
    this.close(stream);
  }

  private refuse(ids: GenerationId[], retry: boolean, message: string): void {
    for (const id of ids) this.cancel(id);
    this.flush();
    if (ids.length > 0) this.options.listener.refused(ids.map((id) => ({ id, retry, message })));
  }

  private close(stream: SampleStream): void {
    const { id } = stream.generation;
    stream.stop.abort();
    if (this.open.get(id)?.delete(stream)) this.size -= 1;
    if (this.open.get(id)?.size === 0) this.open.delete(id);
  }

  private flush(): void {
    const updates = this.pending;
    this.pending = [];
    if (updates.length > 0) this.options.listener.tokens(updates);
  }
}

function requestFor({
  generation: { promptTokenIds, sampling, priority },
  sample,
  output,
}: SampleStream): SampleRequest {
  const maxTokens = sampling.maxTokens - output.length;
  const minTokens = Math.min(maxTokens, Math.max(0, sampling.minTokens - output.length));
  return {
    tokenIds: promptTokenIds.concat(output),
    resumedAt: output.length,
    sample,
    sampling: { ...sampling, maxTokens, minTokens },
    priority,
  };
}

function transferOf(
  { key }: SampleStream,
  { reservation }: EngineClient,
  kv: MovedKv | undefined,
): SampleRequest["transfer"] {
  const moved = kv && { blocks: kv.blocks, tokens: kv.tokens };
  return reservation && { params: { key, reservation, moved }, rank: kv?.rank };
}

/** How many of `tokenIds` belong to a sample that has `made` tokens, and whether it ends with them. */
function cut(
  tokenIds: number[],
  made: number,
  sampling: SamplingParams,
): { length: number; finishReason?: FinishReason } {
  const room = Math.max(0, sampling.maxTokens - made);
  const stop = tokenIds.slice(0, room).findIndex((tokenId) => sampling.stopTokenIds.includes(tokenId));
  if (stop >= 0) return { length: stop + 1, finishReason: "stop" };
  return tokenIds.length >= room ? { length: room, finishReason: "length" } : { length: tokenIds.length };
}
