import type { FailureReport, ServiceControls, WeightsRef, WeightUpdateProgress } from "./controls.js";
import type { Arrangement, Layout, Member, Strategy } from "./unit.js";

/** Agents and gateways report this often, and at once when their state changes. */
export const reportIntervalMs = 250;

/** A gateway reports rates and latencies over this long. */
export const loadWindowMs = 5000;

/** How long the `tp` units stay reserved for a tier with a latency goal after its last request. */
export const reservationMs = 10_000;

/** A report older than this is stale, and is ignored. */
export const reportStaleMs = 10_000;

export type AgentPhase =
  /** Holds no weights, and waits for `load` or `prepare`. */
  | "empty"
  | "loading"
  /** Takes requests, also while it prepares or commits a switch. */
  | "serving"
  /** Lost its sequences, and needs a `load`. */
  | "failed";

export type SwitchPhase = "preparing" | "prepared" | "committing" | "committed" | "aborted" | "failed";

/** What a switch cost on one agent. Bytes are payload bytes that its ranks received. */
export interface SwitchStats {
  prepareMs: number;
  /** How long this agent made no tokens. */
  pauseMs: number;
  weightBytesBetweenNodes: number;
  weightBytesWithinNode: number;
  kvBytes: number;
  /** Sequences that arrived from another rank, or that the gateway must replay. */
  requestsMoved: number;
  /** Tokens whose KV was dropped, so that they are prefilled again. An agent of an older release leaves it out. */
  tokensRecomputed?: number;
}

export interface SwitchProgress {
  /** The epoch of the arrangement being switched to. */
  epoch: number;
  /** After `aborted` or `failed`, the agent's own phase says whether the old arrangement still serves. */
  phase: SwitchPhase;
  error?: string;
  figures?: SwitchStats;
}

export interface EngineCapabilities {
  layouts: Layout[];
  /** Those of `layouts` that failed recently. The policy avoids them, but a manual switch may try again. */
  avoids?: Layout[];
  /** The strategies that the engine and its memory allow, best first. */
  strategies: Strategy[];
  /** Whether a switch may change the members. */
  resizes: boolean;
  /** Tokens of the longest sequence, prompt included, that this engine can hold. */
  maxSequenceTokens: number;
  /** How many nodes' requests this agent takes, if not 1. A multi-node vLLM or SGLang takes all on its first node. */
  fronts?: number;
  /** What was asked for that this engine cannot do, as sentences for a condition. */
  limitations: string[];
}

/** The time of a decode step. */
export interface StepTiming {
  layout: Layout;
  /** Members of the unit when it was measured. */
  nodes: number;
  /** Sequences that step together: the whole unit's in `ep` and `cp`, one node's in `tp`. */
  batch: number;
  /** Their mean length. */
  contextTokens: number;
  stepMs: number;
  /** `probe` is a calibration step at load; `live` is a running average over real steps. */
  source: "probe" | "live";
}

/** The last measured cost of a switch. */
export interface SwitchTiming {
  from: Layout;
  to: Layout;
  strategy: Strategy;
  totalMs: number;
  pauseMs: number;
}

/** The prompts of one priority that an agent has not finished prefilling. */
export interface PrefillBacklog {
  priority: number;
  /** Tokens left of the prompt with the most work left, and how long it has been on an agent. */
  tokens: number;
  waitedMs: number;
  /** What the rest of that prompt would take by itself. */
  aloneMs: Partial<Record<Layout, number>>;
  /** What all of them would take in `cp`. */
  allInCpMs: number;
}

/** The load on one agent. Counts are of sequences, so a request with `n` samples counts `n` times. */
export interface EngineSignals {
  running: number;
  waiting: number;
  /** Prompt and output tokens of the running sequences. */
  contextTokens: number;
  /** Output tokens that the running and waiting sequences have made so far. */
  generatedTokens: number;
  /** Output tokens that they may still make. */
  budgetTokens: number;
  /** Prompt tokens not yet prefilled. */
  prefillTokens: number;
  kvTokensUsed: number;
  /** Tokens that this agent's KV cache holds in each layout, where known. */
  kvTokenCapacity: Partial<Record<Layout, number>>;
  /** The longest sequence that the unit holds in each layout. An engine without it is never put in `cp` by policy. */
  sequenceTokenCapacity?: Partial<Record<Layout, number>>;
  /** The length that the longest sequence may reach. */
  longestSequenceTokens?: number;
  prefills?: PrefillBacklog[];
  /** In `ep`, the tokens that each device's experts have processed since the last load or switch, once per expert. */
  expertRows?: number[];
  steps: StepTiming[];
  switches: SwitchTiming[];
}

/** An agent's heartbeat. The operator and the gateways learn its state, its load and its switch progress from this. */
export interface AgentReport extends Member {
  unit: number;
  /** The cluster node of its pod. During a surge, two pods have the same slot. */
  host?: string;
  phase: AgentPhase;
  /** Gateways send a draining agent nothing, and move what it holds. */
  draining: boolean;
  /** The highest epoch that this agent has been told of. */
  epoch: number;
  /** What it serves, or is loading. */
  arrangement?: Arrangement;
  /** The current or last switch. */
  switch?: SwitchProgress;
  /** The weights that it holds, if they are not the spec's model. */
  weights?: WeightsRef;
  /** The current or last weight update. */
  update?: WeightUpdateProgress;
  /** The controls that it last received, for a gateway that starts while the operator is down. */
  controls?: ServiceControls;
  failure?: FailureReport;
  capabilities: EngineCapabilities;
  signals: EngineSignals;
}

/** One tier's traffic at one gateway. Rates and latencies cover the last few seconds. */
export interface TierLoad {
  tier: string;
  /** Sequences that wait at the gateway. */
  queued: number;
  /** Sequences that agents hold, by unit. */
  active: Record<number, number>;
  arrivalsPerSecond: number;
  /** The longest of the requests that wait at the gateway because only `cp` can hold them. */
  heldForCpTokens?: number;
  meanPromptTokens?: number;
  meanOutputTokens?: number;
  timeToFirstTokenMs?: number;
  timePerTokenMs?: number;
}

export interface GatewayReport {
  instance: string;
  /** Most urgent first. */
  tiers: TierLoad[];
  /** The revision of the controls that it obeys. */
  revision?: number;
  /** A weight update that it began to use while the operator was down. That update must succeed. */
  unconfirmedSerial?: number;
  /** Prompts that have started, and that no pause has stopped. */
  running?: number;
  /** Whether this is the gateway's last report. */
  closed?: boolean;
}

export const modelReportIntervalMs = 3000;

/** A gateway's view of the model. While gateways roll, the one that started last has the present one. */
export interface ModelReport {
  startedAtMs: number;
  /** The content of config.json. */
  config: unknown;
}
