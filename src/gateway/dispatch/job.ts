import { type Generation, type GenerationId, outputNeeded, type Sampling } from "../../protocol/generation.js";
import type { ApiError } from "../api-error.js";
import type { Agent } from "./fleet.js";
import { prefixHashes } from "./prefixes.js";
import type { Sample } from "./sample.js";

export interface JobSpec {
  promptTokenIds: number[];
  sampling: Sampling;
  /** The request set no token budget, so `maxTokens` shrinks to what the engine can hold. */
  openEnded: boolean;
  /** An index into the service's tiers. */
  tier: number;
}

/** The samples of one prompt. A job outlives its attempts: each replay is a new `Generation`. */
export class Job {
  readonly samples: ReadonlyMap<number, Sample>;
  /** The tier, unless the job was promoted to keep its tier from starving. */
  priority: number;
  /** Absent while the job is queued. */
  attempt: { id: GenerationId; agent: Agent } | undefined;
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
    readonly spec: JobSpec,
    samples: Sample[],
    readonly fail: (error: ApiError) => void,
  ) {
    this.samples = new Map(samples.map((sample) => [sample.index, sample]));
    this.priority = spec.tier;
    this.prefixHashes = prefixHashes(spec.promptTokenIds);
  }

  get unfinished(): Sample[] {
    return [...this.samples.values()].filter((sample) => !sample.finished);
  }

  /** Output tokens that an engine must have room for. */
  get outputTokensNeeded(): number {
    return outputNeeded(this.spec, Math.max(0, ...this.unfinished.map((sample) => sample.tokenIds.length)));
  }

  generation(id: GenerationId, maxSequenceTokens: number): Generation {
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
