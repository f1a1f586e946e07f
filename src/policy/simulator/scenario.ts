import { deploy, type ServingPlatform } from "../../planner/cost/deployment.js";
import { startMs } from "../../planner/cost/switching.js";
import { predictorFor } from "../../planner/predictor.js";
import { reportIntervalMs } from "../../protocol/reports.js";
import type { Layout } from "../../protocol/unit.js";
import { at, range, sumOf } from "../../support/collections.js";
import { decide, emptyHistory, type PolicyAction, type PolicySettings, type Predictor } from "../index.js";
import { type RequestLatency, SimulatedGateway } from "./gateway.js";
import { lostCache } from "./scheduler.js";
import type { TraceRequest } from "./trace.js";
import { SimulatedUnit, type UnitSetting } from "./unit.js";

export interface Scenario {
  platform: ServingPlatform;
  /** In order of arrival. Each must fit in every one of `layouts`. */
  requests: TraceRequest[];
  settings: PolicySettings;
  /** The layouts that units may use. They start in the first. */
  layouts: Layout[];
}

export interface TimelinePoint {
  seconds: number;
  sequences: number;
  devices: number;
  tpUnits: number;
  timePerTokenMs?: number | undefined;
}

export interface Trajectory {
  seconds: number;
  gpuHours: number;
  /** The latencies of every request, by tier. */
  outcomes: RequestLatency[][];
  actions: (PolicyAction & { seconds: number })[];
  samples: TimelinePoint[];
}

const sampleEveryMs = 1000;

/** Plays the requests through, asking the policy at the live loop's pace. */
export function runScenario(scenario: Scenario, policy: typeof decide = decide): Trajectory {
  return new Simulation(scenario, policy).run();
}

class Simulation {
  private nowMs = 0;
  private nodeMs = 0;
  private history = emptyHistory;
  private readonly gateway: SimulatedGateway;
  private readonly units: SimulatedUnit[] = [];
  private readonly setting: UnitSetting;
  private readonly predictor: Predictor;
  private readonly actions: Trajectory["actions"] = [];
  private readonly samples: TimelinePoint[] = [];

  constructor(
    private readonly scenario: Scenario,
    private readonly policy: typeof decide,
  ) {
    const { platform, requests, settings, layouts } = scenario;
    this.gateway = new SimulatedGateway(settings.tiers);
    this.predictor = predictorFor(platform);
    this.setting = {
      platform,
      layouts,
      maxOutputTokens: requests.reduce((most, request) => Math.max(most, request.outputTokens), 0),
      started: (sequence) => this.gateway.started(sequence),
      finished: (sequence, atMs) => this.gateway.finished(sequence, atMs),
    };
    this.scaleTo(settings.units.min, 0);
  }

  run(): Trajectory {
    const { requests, platform } = this.scenario;
    let [next, tickMs] = [0, 0];
    while (next < requests.length || this.gateway.inFlight > 0) {
      this.advance(Math.min(tickMs, requests[next]?.arrivalMs ?? tickMs));
      for (; next < requests.length && at(requests, next).arrivalMs <= this.nowMs; next++)
        this.accept(at(requests, next));
      this.gateway.dispatch(this.units, this.nowMs);
      if (this.nowMs < tickMs) continue;
      this.askPolicy();
      if (this.nowMs % sampleEveryMs === 0) this.sample();
      tickMs += this.nextTickMs(requests[next]?.arrivalMs ?? 0);
    }
    const endMs = this.gateway.lastFinishMs;
    this.nodeMs += (endMs - this.nowMs) * this.nodesHeld;
    return {
      seconds: endMs / 1000,
      gpuHours: (this.nodeMs * platform.devicesPerNode) / 3_600_000,
      outcomes: this.gateway.tiers.map((tier) => tier.outcomes),
      actions: this.actions,
      samples: this.samples,
    };
  }

  private get nodesHeld(): number {
    return sumOf(this.units, (unit) => unit.nodesHeld);
  }

  /** Once an idle service has settled, nothing happens until the next request, however far off that is. */
  private nextTickMs(nextArrivalMs: number): number {
    const { scaleDownDelayMs, cooldownMs } = this.scenario.settings;
    const quietMs = this.nowMs - this.gateway.lastFinishMs;
    const settled = this.gateway.inFlight === 0 && quietMs > 2 * (scaleDownDelayMs + cooldownMs) + 60_000;
    return reportIntervalMs * (settled ? Math.max(1, Math.floor((nextArrivalMs - this.nowMs) / reportIntervalMs)) : 1);
  }

  private advance(untilMs: number): void {
    this.nodeMs += (untilMs - this.nowMs) * this.nodesHeld;
    for (const unit of this.units) unit.advance(untilMs);
    this.nowMs = untilMs;
  }

  private accept(request: TraceRequest): void {
    const { tiers } = this.scenario.settings;
    const priority = request.tier ? tiers.findIndex(({ name }) => name === request.tier) : tiers.length - 1;
    const toPrefill = request.sharesPrefill ? 0 : request.inputTokens;
    this.gateway.accept({ request, priority, generated: 0, toPrefill, lastStep: 0 });
  }

  /** With the layout and every size fixed there is nothing to decide. */
  private askPolicy(): void {
    const { nowMs, predictor, units, scenario } = this;
    const { settings } = scenario;
    if (settings.layout !== "auto" && settings.units.min === settings.units.max && !settings.smallerSizes.length)
      return;
    const state = {
      nowMs,
      units: units.map((unit) => unit.state(nowMs)),
      tiers: this.gateway.report(nowMs),
      predictor,
    };
    const { actions, history } = this.policy(state, settings, this.history);
    this.history = history;
    for (const action of actions) {
      this.actions.push({ ...action, seconds: nowMs / 1000 });
      if (action.type === "switch") at(units, action.unit).begin(action, nowMs);
      else this.scaleTo(action.units);
    }
  }

  private sample(): void {
    const { nowMs, units } = this;
    const tiers = this.gateway.report(nowMs);
    this.samples.push({
      seconds: nowMs / 1000,
      sequences: this.gateway.inFlight,
      devices: this.nodesHeld * this.scenario.platform.devicesPerNode,
      tpUnits: units.filter(({ layout }) => layout === "tp").length,
      timePerTokenMs: tiers.find((tier) => tier.timePerTokenMs !== undefined)?.timePerTokenMs,
    });
  }

  private scaleTo(count: number, readyAtMs?: number): void {
    const { platform, settings, layouts } = this.scenario;
    const leaving = this.units
      .splice(count)
      .flatMap((unit) => unit.schedulers.flatMap((scheduler) => scheduler.sequences()));
    for (const sequence of leaving) this.gateway.replay(lostCache(sequence));
    const layout = at(layouts, 0);
    const readyMs = readyAtMs ?? this.nowMs + startMs(deploy(platform, layout, settings.nodesPerUnit));
    for (const index of range(count).slice(this.units.length)) {
      this.units.push(new SimulatedUnit(index, this.setting, layout, settings.nodesPerUnit, readyMs));
    }
  }
}
