import type { SwitchTiming } from "../protocol/reports.js";
import type { Layout } from "../protocol/unit.js";

export interface TierGoal {
  name: string;
  timeToFirstTokenMs?: number | undefined;
  timePerTokenMs?: number | undefined;
}

/** What the cost model expects. It stands in where nothing was measured. */
export interface Predictor {
  /** `batch` counts as in `StepTiming`: one node's sequences in `tp`, the unit's otherwise. */
  stepMs(layout: Layout, nodes: number, batch: number, contextTokens: number): number;
  /** What prefilling adds to a step when `prompts`, which may be a fraction, start with each step. */
  prefillMs(layout: Layout, nodes: number, prompts: number, promptTokens: number): number;
  switchMs(from: Layout, to: Layout, nodes: number): Pick<SwitchTiming, "totalMs" | "pauseMs">;
  /** From asking for a node to when it can take weights. */
  nodeStartMs: number;
  /** Tokens that a whole unit's KV cache holds. */
  kvTokens(layout: Layout, nodes: number): number;
}
