/** Gateways renew their leases, and agents list what they hold, this often. */
export const leaseIntervalMs = 1000;

/** An agent drops the work of a gateway that has been silent for this long. */
export const leaseExpiryMs = 20_000;

/** `<gateway instance>:<serial>`. A replay gets a new id, so late tokens of the old attempt are told apart. */
export type GenerationId = `${string}:${number}`;

export function gatewayOf(id: GenerationId): string {
  return id.slice(0, id.lastIndexOf(":"));
}

export interface SamplingParams {
  /** Output tokens per sample, counting those that a replayed sample already has. */
  maxTokens: number;
  /** The stop tokens cannot be drawn until a sample has this many. */
  minTokens: number;
  /** 0 is greedy. */
  temperature: number;
  topP: number;
  /** 0 keeps every token. */
  topK: number;
  minP: number;
  presencePenalty: number;
  frequencyPenalty: number;
  repetitionPenalty: number;
  logitBias: [tokenId: number, bias: number][];
  /** A safe integer. With the sample's index and the token's position, it fixes the noise. */
  seed: number;
  /** The end-of-sequence tokens are among these, unless the request ignores them. A stop token is output. */
  stopTokenIds: number[];
  /** How many of the likeliest alternatives to report beside each token. */
  topLogprobs: number;
  /** `raw` is the model's own distribution; `processed` is after penalties, temperature and truncation. */
  logprobsMode: "raw" | "processed";
}

/** Draws one token from the model's unmodified distribution. Probe requests start from these parameters. */
export const defaultSamplingParams: SamplingParams = {
  maxTokens: 1,
  minTokens: 0,
  temperature: 1,
  topP: 1,
  topK: 0,
  minP: 0,
  presencePenalty: 0,
  frequencyPenalty: 0,
  repetitionPenalty: 1,
  logitBias: [],
  seed: 0,
  stopTokenIds: [],
  topLogprobs: 0,
  logprobsMode: "raw",
};

/** A request from a gateway to an agent for samples of one prompt, which share its prefill. */
export interface GenerationRequest {
  id: GenerationId;
  promptTokenIds: number[];
  /** `tokenIds` is what a replayed sample has made already. */
  samples: { index: number; tokenIds: number[] }[];
  sampling: SamplingParams;
  /** Lower goes first, and may preempt higher. */
  priority: number;
  /** Whether the client set no token limit, so that `maxTokens` is only what the engine can hold. */
  openEnded?: boolean;
  /** The gateway has seen every agent apply this update, so it may run on those weights before the operator says so. */
  unconfirmedSerial?: number;
}

/** The output tokens that an engine must have room for when `made` exist. An open-ended request needs one more. */
export function outputNeeded(
  { sampling, openEnded }: Pick<GenerationRequest, "sampling" | "openEnded">,
  made: number,
): number {
  return openEnded ? made + 1 : sampling.maxTokens;
}

/** In routing a prompt, this many of its tokens in a prefix cache outweigh one more sequence running there. */
export const cachedTokensPerSequence = 128;

export type FinishReason = "stop" | "length";

/** New tokens of one sample. Around a switch they come from two agents, so they may arrive out of order. */
export interface SampleUpdate {
  id: GenerationId;
  sample: number;
  /** Output tokens before these. */
  offset: number;
  tokenIds: number[];
  logprobs: number[];
  topLogprobs?: [tokenId: number, logprob: number][][];
  weightVersion: string;
  /** With the first token: the prompt tokens that were found in the prefix cache. */
  cachedTokens?: number;
  finishReason?: FinishReason;
}

/** A request that an agent does not take. With `retry`, the gateway replays it. Otherwise the request is at fault. */
export interface Refusal {
  id: GenerationId;
  retry: boolean;
  message: string;
}

/** From an agent to the gateway that owns the work. */
export type AgentOutput =
  | { type: "tokens"; updates: SampleUpdate[] }
  | { type: "refused"; refusals: Refusal[] }
  /** Every unfinished sample on this agent, with its output length. One that no agent lists has been lost. */
  | { type: "holding"; samples: [id: GenerationId, sample: number, tokens: number][] };

/** From a gateway to every agent, since a switch may have moved its work. */
export type GatewayNotice =
  | { type: "cancel"; id: GenerationId; sample?: number }
  /** Everything that the gateway still wants. Agents drop the rest, which makes up for a lost `cancel`. */
  | { type: "lease"; gateway: string; ids: GenerationId[] };
