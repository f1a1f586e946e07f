import type { ServiceSummary } from "../../protocol/summary.js";
import type { Layout } from "../../protocol/unit.js";

export const pointIntervalMs = 500;
export const historyMs = 15 * 60_000;

/** What the page polls for. The gateway that serves the page also makes this, so it is no public format. */
export interface ViewState {
  service: { name: string; namespace: string };
  nowMs: number;
  tiers: TierGoals[];
  model?: ModelOutline;
  /** The last summary that the operator sent. */
  digest?: ServiceSummary;
  /** What this gateway cannot reach at present. */
  silent?: "nats" | "operator";
  units: UnitPanel[];
  /** Units past the page's limit on ranks. */
  unitsLeftOut: number;
  /** The points after the time that the page asked for. */
  samples: LoadPoint[];
}

export interface TierGoals {
  name: string;
  timeToFirstTokenMs?: number;
  timePerTokenMs?: number;
}

export interface ModelOutline {
  type: string;
  /** In each layer. 0 in a dense model. */
  experts: number;
  heads: number;
  kvHeads: number;
}

export interface UnitPanel {
  index: number;
  phase: string;
  layout?: Layout;
  nodes: NodePanel[];
}

export interface NodePanel {
  slot: number;
  host?: string;
  /** What it does, if not plain serving. */
  activity?: string;
  /** Absent when the unit's first node counts them for all. */
  sequences?: number;
  /** The used fraction of its KV cache, where the engine tells. */
  kvUsed?: number;
  ranks: RankShard[];
}

/** What a rank holds of each layer. Spans leave out their end. */
export interface RankShard {
  rank: number;
  experts: readonly [start: number, end: number];
  /** Of each of those experts, or of a dense model's feed-forward block, it holds this one of so many slices. */
  slice: readonly [index: number, count: number];
  heads: readonly [start: number, end: number];
}

/** The whole service's load and latency at one moment. */
export interface LoadPoint {
  atMs: number;
  /** Sequences, by the layout of their unit. */
  running: Partial<Record<Layout, number>>;
  /** Sequences that wait, at agents and at gateways. */
  waiting: number;
  /** Means over the last few seconds, in the order of `tiers`. Null where a tier had no tokens. */
  timeToFirstTokenMs: (number | null)[];
  timePerTokenMs: (number | null)[];
}
