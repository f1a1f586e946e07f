import {
  decide,
  emptyHistory,
  type PolicyAction,
  type PolicySettings,
  type UnitState,
} from "../../src/policy/index.js";
import type { EngineSignals, StepTiming, TierLoad } from "../../src/protocol/reports.js";

/** On two nodes the layouts cross at 100 sequences, where a step takes 30 ms. */
export const trueStepMs = { ep: (batch) => 20 + 0.1 * batch, tp: (nodeBatch) => 5 + 0.5 * nodeBatch };

export function probes(scale = { ep: 1, tp: 1 }): StepTiming[] {
  return (["ep", "tp"] as const).flatMap((layout) =>
    [1, 4, 16, 64, 256].map((batch) => {
      const stepMs = scale[layout] * trueStepMs[layout](batch);
      return { layout, nodes: 2, batch, contextTokens: 100, stepMs, source: "probe" as const };
    }),
  );
}

export function signals(running: number, changes: Partial<EngineSignals> = {}): EngineSignals {
  return {
    running,
    waiting: 0,
    contextTokens: 100 * running,
    generatedTokens: 80 * running,
    budgetTokens: 1000 * running,
    prefillTokens: 0,
    kvTokensUsed: 100 * running,
    kvTokenCapacity: { ep: 200_000, tp: 100_000 },
    steps: probes(),
    switches: [{ from: "ep", to: "tp", strategy: "overlapped", totalMs: 200, pauseMs: 20 }],
    ...changes,
  };
}

export function unit(index: number, running: number, changes: Partial<UnitState> = {}): UnitState {
  const able = { layouts: ["ep", "tp"], resizes: true } as UnitState;
  return { ...able, unit: index, layout: "ep", nodes: 2, phase: "serving", signals: signals(running), ...changes };
}

export function tier(name: string, active: number, changes: Partial<TierLoad> = {}): TierLoad {
  return { tier: name, queued: 0, active: { 0: active }, arrivalsPerSecond: 0, ...changes };
}

/** A service whose switches take effect at once, and whose new units stay pending. */
export class World {
  nowMs = 0;
  history = emptyHistory;
  tiers: TierLoad[] | undefined = [tier("batch", 0)];
  predictor;
  last;
  readonly settings: PolicySettings;

  constructor(
    public units: UnitState[],
    settings: Partial<PolicySettings> = {},
  ) {
    this.settings = {
      layout: "auto",
      cooldownMs: 10_000,
      minGain: 0.1,
      scaleDownDelayMs: 60_000,
      units: { min: units.length, max: units.length },
      nodesPerUnit: 2,
      smallerSizes: [],
      tiers: [{ name: "batch" }],
      ...settings,
    };
  }

  /** Asks the policy four times a second, and returns what it did. */
  run(ms: number, before: (nowMs: number) => void = () => {}): (PolicyAction & { atMs: number })[] {
    const done = [];
    for (const endMs = this.nowMs + ms; this.nowMs < endMs; this.nowMs += 250) {
      before(this.nowMs);
      const { nowMs, units, tiers, predictor } = this;
      this.last = decide({ nowMs, units, tiers, predictor }, this.settings, this.history);
      this.history = this.last.history;
      for (const action of this.last.actions) {
        done.push({ ...action, atMs: nowMs });
        if (action.type === "switch") {
          Object.assign(units[action.unit], { layout: action.to, nodes: action.nodes, changedAtMs: nowMs });
        } else {
          const pending = (index) => unit(index, 0, { phase: "pending", signals: undefined });
          this.units = Array.from({ length: action.units }, (_, index) => units[index] ?? pending(index));
        }
      }
    }
    return done;
  }

  get hold(): string {
    return this.last.holds[0].reason;
  }
}
