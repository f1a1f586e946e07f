import {
  type GenerationId,
  type GenerationRequest,
  outputNeeded,
  type SampleUpdate,
  type SamplingParams,
} from "../../protocol/generation.js";
import { at, range, sumOf } from "../../support/collections.js";
import type { HttpError } from "../errors.js";
import type { RegisteredAgent } from "./agent-registry.js";
import { prefixHashes } from "./load-balancing.js";

export interface SequenceGroupSpec {
  promptTokenIds: number[];
  sampling: SamplingParams;
  /** The request set no token budget, so `maxTokens` shrinks to what the engine can hold. */
  openEnded: boolean;
  /** An index into the service's tiers. */
  tier: number;
}

/** The samples of one prompt. A job outlives its attempts: each replay is a new `Generation`. */
export class SequenceGroup {
  readonly samples: ReadonlyMap<number, SampleBuffer>;
  /** The tier, unless the job was promoted to keep its tier from starving. */
  priority: number;
  /** Absent while the job is queued. */
  attempt: { id: GenerationId; agent: RegisteredAgent } | undefined;
  /** Unfinished samples, as counted in the queue or on the agent. */
  sequences = 0;
  arrivedAt = 0;
  /** When it arrived, or an agent last spoke of it. */
  heardAt = 0;
  /** Attempts lost since its last token. */
  losses = 0;
  /** While it waits because only `cp` has room for it. */
  heldForCp: { tokens: number; since: number } | undefined;
  readonly prefixHashes: number[];

  constructor(
    readonly spec: SequenceGroupSpec,
    samples: SampleBuffer[],
    readonly fail: (error: HttpError) => void,
  ) {
    this.samples = new Map(samples.map((sample) => [sample.index, sample]));
    this.priority = spec.tier;
    this.prefixHashes = prefixHashes(spec.promptTokenIds);
  }

  get unfinished(): SampleBuffer[] {
    return [...this.samples.values()].filter((sample) => !sample.finished);
  }

  /** Output tokens that an engine must have room for. */
  get outputTokensNeeded(): number {
    return outputNeeded(this.spec, Math.max(0, ...this.unfinished.map((sample) => sample.tokenIds.length)));
  }

  generation(id: GenerationId, maxSequenceTokens: number): GenerationRequest {
    const { promptTokenIds, sampling, openEnded } = this.spec;
    return {
      id,
      promptTokenIds,
      samples: this.unfinished.map(({ index, tokenIds }) => ({ index, tokenIds })),
      sampling: { ...sampling, maxTokens: Math.min(sampling.maxTokens, maxSequenceTokens - promptTokenIds.length) },
      priority: this.priority,
      ...(openEnded && { openEnded }),
    };
  }
}

/** Consecutive tokens of one sample, made by one version of the weights. */
export type OutputChunk = Omit<SampleUpdate, "id" | "sample">;

/** One sample's output. Pieces may come twice or out of order; the reader gets each token once, in order. */
export class SampleBuffer {
  readonly tokenIds: number[] = [];
  private readonly logprobs: number[] = [];
  private readonly topLogprobs: NonNullable<OutputChunk["topLogprobs"]> = [];
  private readonly versions: { offset: number; weightVersion: string }[] = [];
  private outOfOrder: OutputChunk[] = [];
  private announced = 0;
  private heard = false;
  private advanced = false;

  finished = false;
  /** Set when it was the engine that ended the sample. */
  finishReason: OutputChunk["finishReason"];
  /** When its first tokens came to this gateway, and how long it was then. */
  first: { at: number; tokens: number } | undefined;
  lastTokenAt: number | undefined;
  private missedChecks = 0;

  /** `read` returns false once it wants no more, as after a stop string. */
  constructor(
    readonly index: number,
    private readonly read: (piece: OutputChunk) => boolean,
  ) {}

  accept(piece: OutputChunk): void {
    this.announce(piece.offset);
    if (piece.offset > this.tokenIds.length) {
      this.outOfOrder.push(piece);
      return;
    }
    this.append(piece);
    if (this.outOfOrder.length === 0) return;
    const waiting = this.outOfOrder.sort((a, b) => a.offset - b.offset);
    this.outOfOrder = [];
    for (const next of waiting) {
      if (next.offset > this.tokenIds.length) this.outOfOrder.push(next);
      else this.append(next);
    }
  }

  /** An agent has this sample, and has made at least `tokens` of it. */
  announce(tokens: number): void {
    this.heard = true;
    this.announced = Math.max(this.announced, tokens);
  }

  /** How many checks in a row have found the sample unheard of, or stuck before tokens that never came. */
  check(): number {
    const well = this.advanced || (this.heard && this.announced <= this.tokenIds.length);
    this.missedChecks = well ? 0 : this.missedChecks + 1;
    this.heard = false;
    this.advanced = false;
    return this.missedChecks;
  }

  /** Forgets what the last attempt made beyond a gap, since the next may not make the same. */
  restart(): void {
    this.outOfOrder = [];
    this.announced = 0;
    this.missedChecks = 0;
  }

  /** The output from token `from` on. The last piece is there even if empty, to carry the finish reason. */
  chunksFrom(from: number): OutputChunk[] {
    return this.versions.flatMap(({ offset: start, weightVersion }, index) => {
      const end = this.versions[index + 1]?.offset;
      if (end !== undefined && end <= from) return [];
      const offset = Math.max(start, from);
      return {
        offset,
        tokenIds: this.tokenIds.slice(offset, end),
        logprobs: this.logprobs.slice(offset, end),
        topLogprobs: this.topLogprobs.length > 0 ? this.topLogprobs.slice(offset, end) : undefined,
        weightVersion,
        finishReason: end === undefined ? this.finishReason : undefined,
      };
    });
  }

  private append(whole: OutputChunk): void {
    const known = this.tokenIds.length - whole.offset;
    const repeated = known > whole.tokenIds.length || (known === whole.tokenIds.length && !whole.finishReason);
    if (this.finished || repeated) return;
    const piece = known === 0 ? whole : withoutFirst(whole, known);
    if (this.versions.at(-1)?.weightVersion !== piece.weightVersion) {
      this.versions.push({ offset: piece.offset, weightVersion: piece.weightVersion });
    }
    for (let index = 0; index < piece.tokenIds.length; index++) {
      this.tokenIds.push(at(piece.tokenIds, index));
      this.logprobs.push(at(piece.logprobs, index));
      if (piece.topLogprobs) this.topLogprobs.push(at(piece.topLogprobs, index));
    }
    this.advanced = true;
    this.finishReason = piece.finishReason;
    this.finished = !this.read(piece) || piece.finishReason !== undefined;
  }
}

function withoutFirst(piece: OutputChunk, count: number): OutputChunk {
  return {
    ...piece,
    offset: piece.offset + count,
    tokenIds: piece.tokenIds.slice(count),
    logprobs: piece.logprobs.slice(count),
    topLogprobs: piece.topLogprobs?.slice(count),
  };
}

/** Jobs that no agent has, by priority. Within one, those that have been out before go ahead of new ones. */
export class WaitingQueue {
  private readonly levels: { returned: Set<SequenceGroup>; fresh: Set<SequenceGroup>; sequences: number }[];

  constructor(priorities: number) {
    this.levels = range(priorities).map(() => ({ returned: new Set(), fresh: new Set(), sequences: 0 }));
  }

  sequences(priority: number): number {
    return at(this.levels, priority).sequences;
  }

  /** Jobs that have been out before. */
  get returned(): number {
    return sumOf(this.levels, (level) => level.returned.size);
  }

  add(job: SequenceGroup, lane: "returned" | "fresh"): void {
    const level = at(this.levels, job.priority);
    level[lane].add(job);
    level.sequences += job.sequences;
  }

  remove(job: SequenceGroup): void {
    const level = at(this.levels, job.priority);
    if (level.returned.delete(job) || level.fresh.delete(job)) level.sequences -= job.sequences;
  }

  /** Offers each priority's jobs in turn, until `take` declines one. What it does not `remove` keeps its place. */
  offer(take: (job: SequenceGroup) => boolean, freshToo: boolean): void {
    const takesAll = (lane: Set<SequenceGroup>): boolean => {
      for (const job of lane) if (!take(job)) return false;
      return true;
    };
    for (const { returned, fresh } of this.levels) {
      if (takesAll(returned) && freshToo) takesAll(fresh);
    }
  }
}
