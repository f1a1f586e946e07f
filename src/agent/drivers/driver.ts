import type { Bus } from "../../protocol/bus.js";
import type { WeightsRef } from "../../protocol/controls.js";
import type { Engine, EngineListener, HeldSample, LoadOptions } from "../../protocol/engine.js";
import type { ExternalSettings } from "../../protocol/engine-settings.js";
import type { GenerationId, GenerationRequest } from "../../protocol/generation.js";
import type { EngineCapabilities, EngineSignals, SwitchStats } from "../../protocol/reports.js";
import type { Arrangement, Strategy, SwitchPlan } from "../../protocol/unit.js";
import type { EngineAdapter } from "./adapters/adapter.js";
import { sglang } from "./adapters/sglang.js";
import { vllm } from "./adapters/vllm.js";
import { startModeOf, supportedLayouts } from "./capabilities.js";
import { checkUnchanged, inspectCheckpoint } from "./checkpoint.js";
import { type DriverParts, RequestForwarder } from "./forwarder.js";
import { readModelSummary } from "./model-summary.js";
import { SampleMigration } from "./reshard/migration.js";
import type { DriverContext } from "./server/server.js";
import { ServerManager } from "./server-manager.js";
import { startServers } from "./startup.js";
import { EngineStats } from "./stats.js";
import { ServerSwitch } from "./switch.js";
import { SyncRounds } from "./sync-rounds.js";
import { CheckpointUpdater } from "./updater.js";

export const adapters: Record<ExternalSettings["name"], EngineAdapter> = { vllm, sglang };

export interface DriverOptions extends Omit<DriverContext, "adapter" | "config" | "migration"> {
  settings: ExternalSettings;
  modelPath: string;
  devices: number;
  podIp: string;
  bus: Bus;
  rankSubjects: string;
  listener: EngineListener;
}

/** Runs vLLM or SGLang as child processes, and presents them to the agent as an `Engine`. */
export class Driver implements Engine {
  readonly updater: CheckpointUpdater;
  private readonly parts: DriverParts;
  private readonly forwarder: RequestForwarder;
  private prepared: ServerSwitch | undefined;

  constructor(options: DriverOptions) {
    const {
      settings,
      modelPath,
      devices,
      podIp,
      bus,
      rankSubjects,
      listener,
      self,
      environment,
      hostBytes,
      clock,
      log,
    } = options;
    const config = { settings, modelPath, model: readModelSummary(modelPath), devices, podIp };
    const migration = new SampleMigration(bus, rankSubjects, self);
    const context = { adapter: adapters[settings.name], config, self, environment, hostBytes, migration, clock, log };
    const stats = new EngineStats(clock, devices, config.model.weightBytes);
    const rounds = new SyncRounds(self, bus, rankSubjects, clock);
    this.parts = { context, stats, rounds, servers: new ServerManager(context, stats, inspectCheckpoint(modelPath)) };
    this.forwarder = new RequestForwarder(this.parts, listener);
    this.updater = new CheckpointUpdater(this.parts, this.forwarder);
  }

  capabilities(): EngineCapabilities {
    const { context, servers, stats } = this.parts;
    const { offered, limitations } = supportedLayouts(context.adapter, context.config);
    const { avoided } = stats;
    const failures = [...avoided].map(([layout, reason]) => `the policy keeps off ${layout}, since ${reason}`);
    const restarts = stats.corruptedByReload.map(
      (layout) => `${context.adapter.title} reloads weights wrongly in ${layout}, so each update restarts it`,
    );
    return {
      ...this.forwarder.limits,
      layouts: offered,
      avoids: [...avoided.keys()],
      strategies: this.strategies(),
      resizes: false,
      limitations: [...limitations, ...servers.limitations, ...failures, ...restarts],
    };
  }

  signals(): EngineSignals {
    const { context, servers, stats } = this.parts;
    const { offered } = supportedLayouts(context.adapter, context.config);
    const present = this.forwarder.serving?.arrangement.layout;
    // After a switch by sleep, the layout that was left is the one asleep.
    const switches = offered.flatMap((from) =>
      offered
        .filter((to) => present && to !== from)
        .flatMap((to) =>
          this.strategies()
            .filter((how) => how !== "reshard" || (from !== "cp" && to !== "cp"))
            .map((how) => stats.switchTiming(from, to, how, to === servers.asleep || to === present)),
        ),
    );
    return { ...this.forwarder.load, kvTokenCapacity: { ...servers.kvTokens }, steps: stats.timings.steps, switches };
  }

  async load(to: Arrangement, { calibrate, weights }: LoadOptions, signal: AbortSignal): Promise<void> {
    this.forwarder.close();
    this.prepared = undefined;
    this.configureServers(to, weights);
    this.forwarder.open(to, await startServers(this.parts, to, calibrate, signal));
  }

  async prepare(plan: SwitchPlan, signal: AbortSignal, weights?: WeightsRef): Promise<void> {
    const { context, servers } = this.parts;
    const { title } = context.adapter;
    if (!this.strategies().includes(plan.strategy)) throw new Error(`${title} cannot switch by ${plan.strategy} here`);
    if (plan.strategy === "reshard" && plan.to.layout !== servers.pair?.standby.layout)
      throw new Error(`${title} reshards only from ep to tp and back`);
    this.forwarder.assertFits(plan.to.layout, servers.sequenceTokens[plan.to.layout]);
    if (!this.forwarder.serving) this.configureServers(plan.to, weights);
    else if (plan.strategy !== "reshard") checkUnchanged(servers.weights);
    const next = new ServerSwitch(this.parts, this.forwarder, plan);
    await next.prepare(signal);
    this.prepared = next;
  }

  async commit(signal: AbortSignal): Promise<SwitchStats> {
    const { prepared } = this;
    if (!prepared) throw new Error("no switch is prepared");
    this.prepared = undefined;
    return prepared.commit(signal);
  }

  async abort(): Promise<void> {
    this.prepared = undefined;
    if (!this.forwarder.serving) await this.parts.servers.stop();
  }

  submit(generation: GenerationRequest): void {
    this.forwarder.submit(generation);
  }

  cancel(id: GenerationId, sample?: number): void {
    this.forwarder.streams.cancel(id, sample);
  }

  held(): HeldSample[] {
    return this.forwarder.streams.held();
  }

  async close(): Promise<void> {
    this.forwarder.close();
    this.parts.rounds.close();
    await this.parts.servers.stop();
  }

  /** The strategies available now, best first. Waking pauses for seconds, and a start for minutes unless it surges. */
  private strategies(): Strategy[] {
    const { servers } = this.parts;
    if (servers.pair) return ["reshard", "surge", "restart"];
    if (!servers.mode.sleeps) return ["surge", "restart"];
    return servers.asleep ? ["sleep", "surge", "restart"] : ["surge", "sleep", "restart"];
  }

  /** Decides the weights and the mode that this node's servers are started with. */
  private configureServers({ members }: Arrangement, weights: WeightsRef | undefined): void {
    const { context, servers } = this.parts;
    servers.weights = inspectCheckpoint(context.config.modelPath, weights);
    servers.mode = startModeOf(context, members.length);
  }
}
