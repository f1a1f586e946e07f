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
  /** The layouts that hold the model. */
  layouts: Layout[];
  /** The output limit that every request is taken to have asked for. */
  maxOutputTokens: number;
}

/** Simulates a unit as it starts, serves and switches. It has a scheduler for each replica. */
export class SimulatedUnit {
  schedulers: SimulatedScheduler[] = [];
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
    this.schedulers = this.newSchedulers(readyAtMs);
  }

  /** A unit that grows or surges holds its new nodes from when it asks for them. */
  get nodesHeld(): number {
    const [present, next] = [this.deployment.nodes, this.change?.to.nodes ?? 0];
    return strategyOf(this.deployment) === "surge" ? present + next : Math.max(present, next);
  }

  get load(): number {
    return sumOf(this.schedulers, (scheduler) => scheduler.load);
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
      for (const scheduler of this.schedulers) scheduler.advance(change.commitAtMs);
      this.commit(change.to, change.layout);
    }
    for (const scheduler of this.schedulers) scheduler.advance(untilMs);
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
    const sum = (value: (scheduler: SimulatedScheduler) => number): number => sumOf(this.schedulers, value);
    const generatedTokens = sum((scheduler) => scheduler.generatedTokens);
    const contextTokens = sum((scheduler) => scheduler.contextTokens);
    const capacity = kvTokens(this.deployment);
    return {
      running: sum((scheduler) => scheduler.running),
      waiting: sum((scheduler) => scheduler.load - scheduler.running),
      contextTokens,
      generatedTokens,
      budgetTokens: this.load * this.setting.maxOutputTokens - generatedTokens,
      prefillTokens: sum((scheduler) => scheduler.toPrefillTokens),
      kvTokensUsed:
        sum((scheduler) => scheduler.usedBytes) / (sequenceBytes(this.deployment, referenceTokens) / referenceTokens),
      kvTokenCapacity: { [this.layout]: capacity },
      steps: [],
      switches: [...this.switches.values()],
    };
  }

  /** No token is made in the pause. A sequence is prefilled again if its KV does not move, or finds no room. */
  private commit(to: ModelDeployment, layout: Layout): void {
    const from = this.deployment;
    const pauseMs = switchMs(from, to, this.movingKvBytes(to));
    const endMs = Math.max(...this.schedulers.map((scheduler) => scheduler.nowMs)) + pauseMs;
    const sequences = this.schedulers.flatMap((scheduler) => scheduler.sequences());
    const timing = { strategy: strategyOf(from), totalMs: preparationMs(from, to) + pauseMs, pauseMs };
    if (from.nodes === to.nodes) {
      this.switches.set(this.layout + layout, { from: this.layout, to: layout, ...timing });
    }
    [this.deployment, this.layout, this.change, this.changedAtMs] = [to, layout, undefined, endMs];
    this.schedulers = this.newSchedulers(endMs);
    for (const sequence of sequences) {
      const emptiest = minBy(this.schedulers, (scheduler) => scheduler.load) ?? at(this.schedulers, 0);
      emptiest.adopt(reshards(from) ? sequence : lostCache(sequence));
    }
  }

  /** What the busiest device sends. Under `reshard` it may receive more, since `tp` repeats a KV head on several ranks. */
  private movingKvBytes(to: ModelDeployment): number {
    const from = this.deployment;
    const sent = Math.max(...this.schedulers.map((scheduler) => scheduler.usedBytes)) / from.tokenWays;
    if (strategyOf(from) !== "reshard") return sent;
    const perDevice = (one: ModelDeployment): number =>
      sequenceBytes(one, referenceTokens) / (one.replicas * one.tokenWays);
    return sent * Math.max(1, perDevice(to) / perDevice(from));
  }

  private newSchedulers(nowMs: number): SimulatedScheduler[] {
    const { deployment, setting } = this;
    const busy = (): number =>
      deployment.accelerator.sharedCores ? this.schedulers.filter((one) => one.running > 0).length : 1;
    const hooks: SimulatedSchedulerHooks = { ...setting, stepMs: (work) => stepMs(deployment, work, busy()) };
    return range(deployment.replicas).map(() => new SimulatedScheduler(deployment, hooks, nowMs));
  }
}
