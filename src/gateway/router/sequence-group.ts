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

/** The samples of one prompt, which go to an agent together. Each attempt to run them is a new `GenerationRequest`. */
export class SequenceGroup {
  readonly samples: ReadonlyMap<number, SampleBuffer>;
  /** The tier, unless the group was promoted to keep its tier from starving. */
  priority: number;
  /** Absent while the group is queued. */
  attempt: { id: GenerationId; agent: RegisteredAgent } | undefined;
  /** Unfinished samples, as counted in the queue or on the agent. */
  sequences = 0;
  arrivedAt = 0;
  /** When it arrived, or an agent last reported it. */
  heardAt = 0;
  /** Attempts lost since its last token. */
  losses = 0;
  /** Set while it waits because only `cp` has room for it. */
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

/** One sample's output. Chunks may come twice or out of order, and `onOutput` gets each token once, in order. */
export class SampleBuffer {
  readonly tokenIds: number[] = [];
  private readonly logprobs: number[] = [];
  private readonly topLogprobs: NonNullable<OutputChunk["topLogprobs"]> = [];
  private readonly versions: { offset: number; weightVersion: string }[] = [];
  private outOfOrder: OutputChunk[] = [];
  /** The most tokens that an agent has said it made. */
  private reportedTokens = 0;
  private aliveSinceCheck = false;
  private advancedSinceCheck = false;

  finished = false;
  /** Set when it was the engine that ended the sample. */
  finishReason: OutputChunk["finishReason"];
  /** When its first tokens came to this gateway, and how long it was then. */
  first: { at: number; tokens: number } | undefined;
  lastTokenAt: number | undefined;
  private missedChecks = 0;

  /** `onOutput` returns false once it wants no more, as after a stop string. */
  constructor(
    readonly index: number,
    private readonly onOutput: (chunk: OutputChunk) => boolean,
  ) {}

  accept(chunk: OutputChunk): void {
    this.markAlive(chunk.offset);
    if (chunk.offset > this.tokenIds.length) {
      this.outOfOrder.push(chunk);
      return;
    }
    this.append(chunk);
    if (this.outOfOrder.length === 0) return;
    const waiting = this.outOfOrder.sort((a, b) => a.offset - b.offset);
    this.outOfOrder = [];
    for (const next of waiting) {
      if (next.offset > this.tokenIds.length) this.outOfOrder.push(next);
      else this.append(next);
    }
  }

  /** Notes that an agent has this sample, and has made at least `tokens` of it. */
  markAlive(tokens: number): void {
    this.aliveSinceCheck = true;
    this.reportedTokens = Math.max(this.reportedTokens, tokens);
  }

  /** Returns how many checks in a row have found that no agent has the sample, or that tokens of it are missing. */
  check(): number {
    const healthy = this.advancedSinceCheck || (this.aliveSinceCheck && this.reportedTokens <= this.tokenIds.length);
    this.missedChecks = healthy ? 0 : this.missedChecks + 1;
    this.aliveSinceCheck = false;
    this.advancedSinceCheck = false;
    return this.missedChecks;
  }

  /** Forgets what the last attempt made beyond a gap, since the next may not make the same. */
  restart(): void {
    this.outOfOrder = [];
    this.reportedTokens = 0;
    this.missedChecks = 0;
  }

  /** The output from token `from` on. The last chunk is there even if empty, to carry the finish reason. */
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
    const chunk = known === 0 ? whole : withoutFirst(whole, known);
    if (this.versions.at(-1)?.weightVersion !== chunk.weightVersion) {
      this.versions.push({ offset: chunk.offset, weightVersion: chunk.weightVersion });
    }
    for (let index = 0; index < chunk.tokenIds.length; index++) {
      this.tokenIds.push(at(chunk.tokenIds, index));
      this.logprobs.push(at(chunk.logprobs, index));
      if (chunk.topLogprobs) this.topLogprobs.push(at(chunk.topLogprobs, index));
    }
    this.advancedSinceCheck = true;
    this.finishReason = chunk.finishReason;
    this.finished = !this.onOutput(chunk) || chunk.finishReason !== undefined;
  }
}

function withoutFirst(chunk: OutputChunk, count: number): OutputChunk {
  return {
    ...chunk,
    offset: chunk.offset + count,
    tokenIds: chunk.tokenIds.slice(count),
    logprobs: chunk.logprobs.slice(count),
    topLogprobs: chunk.topLogprobs?.slice(count),
  };
}

/** The groups that no agent has, by priority. Within a priority, requeued groups go ahead of new ones. */
export class WaitingQueue {
  private readonly levels: { requeued: Set<SequenceGroup>; fresh: Set<SequenceGroup>; sequences: number }[];

  constructor(priorities: number) {
    this.levels = range(priorities).map(() => ({ requeued: new Set(), fresh: new Set(), sequences: 0 }));
  }

  sequences(priority: number): number {
    return at(this.levels, priority).sequences;
  }

  /** How many of the groups were put back in the queue, as after a loss. */
  get requeued(): number {
    return sumOf(this.levels, (level) => level.requeued.size);
  }

  add(group: SequenceGroup, kind: "requeued" | "fresh"): void {
    const level = at(this.levels, group.priority);
    level[kind].add(group);
    level.sequences += group.sequences;
  }

  remove(group: SequenceGroup): void {
    const level = at(this.levels, group.priority);
    if (level.requeued.delete(group) || level.fresh.delete(group)) level.sequences -= group.sequences;
  }

  /** Offers each priority's groups in turn, until `take` declines one. What it does not `remove` keeps its place. */
  offer(take: (group: SequenceGroup) => boolean, freshToo: boolean): void {
    const takesAll = (groups: Set<SequenceGroup>): boolean => {
      for (const group of groups) if (!take(group)) return false;
      return true;
    };
    for (const { requeued, fresh } of this.levels) {
      if (takesAll(requeued) && freshToo) takesAll(fresh);
    }
  }
}
