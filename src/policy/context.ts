import { type EngineSignals, reportIntervalMs, type TierLoad } from "../protocol/reports.js";
import type { Layout } from "../protocol/unit.js";
import { sumOf } from "../support/collections.js";
import type { PolicyHistory, PolicySettings, ServiceState, SwitchAction, UnitState } from "./types.js";
import { UnitCosts } from "./unit-costs.js";

/** A condition must be seen in more than one report before it is believed. */
export const confirmMs = 2 * reportIntervalMs;

/** A batch that changes by less than this factor is steady. */
const markedChange = 1.2;

/** Room that a KV cache must have for the work to grow in, as a fraction of the work. */
const kvHeadroom = 0.2;

/** The output length that is assumed until some outputs have been seen. */
const typicalOutputTokens = 256;

/** A serving unit with fresh signals, and what follows from them. */
export interface LiveUnit extends Omit<UnitState, "phase" | "changedAtMs"> {
  signals: EngineSignals;
  costs: UnitCosts;
  /** Sequences that run, that wait on the unit, and its share of those that wait at the gateways. */
  demand: number;
  meanContextTokens: number;
  /** Output tokens that a sequence is expected to make yet. */
  remainingTokens: number;
  /** Whether its batch has grown markedly within `confirmMs`. */
  ramping: boolean;
  /** Whether its last switch ended less than `cooldownMs` ago. */
  cooling: boolean;
}

/** What every rule is given: the input of one call of the policy, and the history that it builds for the next. */
export class PolicyContext {
  readonly live: LiveUnit[];
  readonly next: PolicyHistory;
  readonly queued: number;
  readonly arrivalsPerSecond: number;
  /** Sequences that run or wait anywhere in the service. */
  readonly demand: number;
  readonly stale: boolean;

  constructor(
    readonly state: ServiceState,
    readonly settings: PolicySettings,
    readonly history: PolicyHistory,
  ) {
    const { reserved, scaledAtMs, saturatedPerNode } = history;
    this.next = { since: {}, batches: {}, reserved, scaledAtMs, saturatedPerNode };
    this.queued = sumOf(state.tiers ?? [], (tier) => tier.queued);
    this.arrivalsPerSecond = sumOf(state.tiers ?? [], (tier) => tier.arrivalsPerSecond);
    this.live = state.units.flatMap((unit) =>
      unit.phase === "serving" && unit.signals ? [this.assess(unit, unit.signals)] : [],
    );
    this.demand = this.queued + sumOf(state.units, ({ signals }) => (signals ? signals.running + signals.waiting : 0));
    const scales = settings.units.min < settings.units.max;
    this.stale = (scales && !state.tiers) || state.units.some(({ phase, signals }) => phase === "serving" && !signals);
  }

  /**
   * Notes that a condition holds now, and returns for how long it has. The time restarts after a call that omits it.
   */
  heldMs(condition: string): number {
    const since = this.history.since[condition] ?? this.state.nowMs;
    this.next.since[condition] = since;
    return this.state.nowMs - since;
  }

  private assess(unit: UnitState, signals: EngineSignals): LiveUnit {
    const { nowMs, units, tiers = [], predictor } = this.state;
    const held = Math.max(1, signals.running + signals.waiting);
    const seenOutputs = tiers.flatMap((tier) => tier.meanOutputTokens ?? []);
    const usualOutput = seenOutputs.length > 0 ? Math.max(...seenOutputs) : typicalOutputTokens;
    const generated = signals.generatedTokens / held;
    const meanContextTokens = signals.contextTokens / Math.max(1, signals.running);
    const turnover =
      this.arrivalsPerSecond + this.queued + signals.waiting > 0
        ? {
            promptTokens: Math.max(1, meanContextTokens - signals.generatedTokens / Math.max(1, signals.running)),
            outputTokens: Math.max(1, usualOutput, generated),
          }
        : undefined;
    return {
      unit: unit.unit,
      layout: unit.layout,
      nodes: unit.nodes,
      layouts: unit.layouts,
      resizes: unit.resizes,
      signals,
      costs: new UnitCosts(unit, signals, predictor, turnover),
      demand: signals.running + signals.waiting + this.queued / units.filter(({ phase }) => phase !== "pending").length,
      meanContextTokens,
      // Output lengths are long-tailed: a sequence that has outlived the mean tends to run as long again.
      remainingTokens: Math.min(signals.budgetTokens / held, Math.max(generated, usualOutput - generated)),
      ramping: nowMs - this.trackBatch(unit.unit, signals.running) < confirmMs,
      cooling: nowMs - (unit.changedAtMs ?? Number.NEGATIVE_INFINITY) < this.settings.cooldownMs,
    };
  }

  /** Returns when the batch last grew markedly. */
  private trackBatch(unit: number, batch: number): number {
    const { nowMs } = this.state;
    const last = this.history.batches[unit];
    const grew = !last || batch > last.batch * markedChange;
    const mark = grew ? { batch, grewAtMs: nowMs } : { batch: Math.min(last.batch, batch), grewAtMs: last.grewAtMs };
    this.next.batches[unit] = mark;
    return mark.grewAtMs;
  }
}

export function openSequences({ queued, active }: TierLoad): number {
  return queued + sumOf(Object.values(active), (count) => count);
}

/** KV tokens that the unit's work needs, with room to grow. */
export function kvTokensNeeded({ signals }: LiveUnit): number {
  const held = signals.kvTokensUsed + signals.prefillTokens;
  return held + Math.min(signals.budgetTokens, held * kvHeadroom);
}

/** Whether the work fits after a change, or at least has no less room than now. */
export function fitsInKvCache(unit: LiveUnit, layout: Layout, nodes = unit.nodes): boolean {
  const room = unit.costs.kvTokens(layout, nodes);
  if (room === undefined) return nodes >= unit.nodes;
  return room >= Math.min(kvTokensNeeded(unit), unit.costs.kvTokens(unit.layout) ?? Number.POSITIVE_INFINITY);
}

/** The action that switches a unit to a layout. It keeps its node count unless `nodes` is given. */
export function switchTo(
  unit: LiveUnit,
  to: Layout,
  { cause, nodes = unit.nodes, ...why }: Pick<SwitchAction, "cause" | "reason" | "numbers"> & { nodes?: number },
): SwitchAction {
  return { type: "switch", cause, unit: unit.unit, to, nodes, ...why };
}
