import { deploy, type ModelDeployment, type ServingPlatform } from "../../planner/cost/deployment.js";
import { sequenceBytes } from "../../planner/cost/memory.js";
import { stepMs } from "../../planner/cost/step.js";
import { preparationMs, reshards, strategyOf, switchMs } from "../../planner/cost/switching.js";
import { kvTokens, referenceTokens } from "../../planner/predictor.js";
import type { EngineSignals, SwitchTiming } from "../../protocol/reports.js";
import type { Layout } from "../../protocol/unit.js";
import { at, minBy, range, sumOf } from "../../support/collections.js";
import type { SwitchAction, UnitState } from "../types.js";
import { lostCache, SimulatedScheduler, type SimulatedSchedulerHooks } from "./scheduler.js";

export interface UnitSetting extends Omit<SimulatedSchedulerHooks, "stepMs"> {
  platform: ServingPlatform;
  /** Those that hold the model. */
  layouts: Layout[];
  /** The output limit that every request is taken to have asked for. */
  maxOutputTokens: number;
}

/** A unit's batchers, and its life: starting, serving and switching. */
export class SimulatedUnit {
  batchers: SimulatedScheduler[] = [];
  private deployment: ModelDeployment;
  private change: { to: ModelDeployment; layout: Layout; commitAtMs: number } | undefined;
  private changedAtMs: number | undefined;
  private readonly switches = new Map<string, SwitchTiming>();

  constructor(
    readonly index: number,
    private readonly setting: UnitSetting,
    public layout: Layout,
    nodes: number,
    private readonly readyAtMs: number,
  ) {
    this.deployment = deploy(setting.platform, layout, nodes);
    this.batchers = this.newBatchers(readyAtMs);
  }

  /** Those of a unit that grows or surges are held from when it asks for them. */
  get nodesHeld(): number {
    const [present, next] = [this.deployment.nodes, this.change?.to.nodes ?? 0];
    return strategyOf(this.deployment) === "surge" ? present + next : Math.max(present, next);
  }

  get load(): number {
    return sumOf(this.batchers, (batcher) => batcher.load);
  }

  serves(nowMs: number): boolean {
    return nowMs >= this.readyAtMs && nowMs >= (this.changedAtMs ?? 0);
  }

  begin({ to: layout, nodes }: Pick<SwitchAction, "to" | "nodes">, nowMs: number): void {
    const to = deploy(this.setting.platform, layout, nodes);
    this.change = { to, layout, commitAtMs: nowMs + preparationMs(this.deployment, to) };
  }

  advance(untilMs: number): void {
    const { change } = this;
    if (change && change.commitAtMs < untilMs) {
      for (const batcher of this.batchers) batcher.advance(change.commitAtMs);
      this.commit(change.to, change.layout);
    }
    for (const batcher of this.batchers) batcher.advance(untilMs);
  }

  /** What its agents would report. A request's true length is not among it. */
  state(nowMs: number): UnitState {
    const { layout, changedAtMs, deployment } = this;
    const changing = this.change !== undefined || !this.serves(nowMs);
    return {
      unit: this.index,
      layout,
      nodes: deployment.nodes,
      phase: nowMs < this.readyAtMs ? "pending" : changing ? "changing" : "serving",
      changedAtMs,
      layouts: this.setting.layouts,
      resizes: deployment.engine === "builtin",
      signals: this.signals(),
    };
  }

  private signals(): EngineSignals {
    const sum = (value: (batcher: SimulatedScheduler) => number): number => sumOf(this.batchers, value);
    const generatedTokens = sum((batcher) => batcher.generatedTokens);
    const contextTokens = sum((batcher) => batcher.contextTokens);
    const capacity = kvTokens(this.deployment);
    return {
      running: sum((batcher) => batcher.running),
      waiting: sum((batcher) => batcher.load - batcher.running),
      contextTokens,
      generatedTokens,
      budgetTokens: this.load * this.setting.maxOutputTokens - generatedTokens,
      prefillTokens: sum((batcher) => batcher.unfilledTokens),
      kvTokensUsed:
        sum((batcher) => batcher.usedBytes) / (sequenceBytes(this.deployment, referenceTokens) / referenceTokens),
      kvTokenCapacity: { [this.layout]: capacity },
      steps: [],
      switches: [...this.switches.values()],
    };
  }

  /** No token is made in the pause. A sequence is prefilled again if its KV does not move, or finds no room. */
  private commit(to: ModelDeployment, layout: Layout): void {
    const from = this.deployment;
    const pauseMs = switchMs(from, to, this.movingKvBytes(to));
    const endMs = Math.max(...this.batchers.map((batcher) => batcher.nowMs)) + pauseMs;
    const sequences = this.batchers.flatMap((batcher) => batcher.sequences());
    const timing = { strategy: strategyOf(from), totalMs: preparationMs(from, to) + pauseMs, pauseMs };
    if (from.nodes === to.nodes) {
      this.switches.set(this.layout + layout, { from: this.layout, to: layout, ...timing });
    }
    [this.deployment, this.layout, this.change, this.changedAtMs] = [to, layout, undefined, endMs];
    this.batchers = this.newBatchers(endMs);
    for (const sequence of sequences) {
      const emptiest = minBy(this.batchers, (batcher) => batcher.load) ?? at(this.batchers, 0);
      emptiest.adopt(reshards(from) ? sequence : lostCache(sequence));
    }
  }

  /** What the busiest device sends. Under `reshard` it may receive more, since `tp` repeats a KV head on several ranks. */
  private movingKvBytes(to: ModelDeployment): number {
    const from = this.deployment;
    const sent = Math.max(...this.batchers.map((batcher) => batcher.usedBytes)) / from.lanes;
    if (strategyOf(from) !== "reshard") return sent;
    const perDevice = (one: ModelDeployment): number => sequenceBytes(one, referenceTokens) / (one.copies * one.lanes);
    return sent * Math.max(1, perDevice(to) / perDevice(from));
  }

  private newBatchers(nowMs: number): SimulatedScheduler[] {
    const { deployment, setting } = this;
    const busy = (): number =>
      deployment.accelerator.sharedCores ? this.batchers.filter((one) => one.running > 0).length : 1;
    const hooks: SimulatedSchedulerHooks = { ...setting, stepMs: (work) => stepMs(deployment, work, busy()) };
    return range(deployment.copies).map(() => new SimulatedScheduler(deployment, hooks, nowMs));
  }
}
