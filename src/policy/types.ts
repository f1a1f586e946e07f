import type { TierGoal } from "../planner/cost/serving.js";
import type { Predictor } from "../planner/predictor.js";
import type { EngineSignals, TierLoad } from "../protocol/reports.js";
import type { Layout } from "../protocol/unit.js";

export type { Predictor, TierGoal };

export interface PolicySettings {
  /** Anything but `auto` leaves layouts alone. Sizes are still decided. */
  layout: Layout | "auto";
  /** The least time between two changes of one unit, and between two changes of the unit count. */
  cooldownMs: number;
  /** The fraction of a step that another layout must save. */
  minGain: number;
  /** How long demand must stay low before units are given back. */
  scaleDownDelayMs: number;
  units: { min: number; max: number };
  nodesPerUnit: number;
  /** Node counts below `nodesPerUnit` that hold the model. With none, a unit keeps its nodes. */
  smallerSizes: number[];
  /** Most urgent first. */
  tiers: TierGoal[];
}

export const policyDefaults = { cooldownMs: 10_000, minGain: 0.1, scaleDownDelayMs: 60_000 } as const;

export interface UnitState {
  unit: number;
  layout: Layout;
  nodes: number;
  /** `pending` has been asked for and does not serve yet; `changing` has a switch under way. */
  phase: "pending" | "serving" | "changing";
  /** When its last switch ended, well or badly, whoever asked for it. */
  changedAtMs?: number | undefined;
  /** The layouts that its engine can run. `resizes` says whether it can also change its node count. */
  layouts: Layout[];
  resizes: boolean;
  /** The sum over its agents. Absent unless every one of them has reported lately. */
  signals?: EngineSignals | undefined;
}

export interface ServiceState {
  nowMs: number;
  /** Every unit that has been asked for. */
  units: UnitState[];
  /** The sum over the gateways. Absent unless one has reported lately. */
  tiers?: TierLoad[] | undefined;
  predictor?: Predictor | undefined;
}

export interface Explanation {
  /** One sentence for a person. */
  reason: string;
  /** What the decision was computed from. Names carry their units. */
  numbers: Record<string, number>;
}

/** Change one unit's layout, its node count, or both. */
export interface SwitchAction extends Explanation {
  type: "switch";
  cause: "Throughput" | "UrgentTraffic" | "UrgentTrafficEnded" | "LongPrompt" | "LongPromptEnded" | "Shrink" | "Grow";
  unit: number;
  to: Layout;
  nodes: number;
}

/** Change the number of units. The highest-numbered ones go first. */
export interface ScaleAction extends Explanation {
  type: "scale";
  cause: "ScaleUp" | "ScaleDown";
  units: number;
}

export type PolicyAction = SwitchAction | ScaleAction;

/** What a rule says of one unit: a switch to make, or a sentence on why the unit stays as it is. */
export type UnitDecision = SwitchAction | string;

/** Why a unit is left as it is. */
export interface Hold {
  unit: number;
  reason: string;
}

export interface Decision {
  actions: PolicyAction[];
  holds: Hold[];
  /** Signals that the policy needs are old or missing, so it holds the size. */
  stale: boolean;
  /** Pass this to the next call. */
  history: PolicyHistory;
}

/** What the policy remembers between calls. Losing it only delays the next decision. */
export interface PolicyHistory {
  /** The time since which each named condition has held without a break. */
  since: Record<string, number>;
  /** Each unit's batch when it last grew or shrank markedly, and when it last grew. */
  batches: Record<number, { batch: number; grewAtMs: number }>;
  /** Units held in `tp` for urgent traffic. */
  reserved: number[];
  scaledAtMs?: number | undefined;
  /** Sequences that a node ran when there last was a backlog. */
  saturatedPerNode?: number | undefined;
}

export const emptyHistory: PolicyHistory = { since: {}, batches: {}, reserved: [] };
