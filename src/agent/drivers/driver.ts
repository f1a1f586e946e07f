import type { Bus } from "../../protocol/bus.js";
import type { WeightsRef, WeightUpdateAttempt } from "../../protocol/controls.js";
import {
  type Engine,
  type EngineListener,
  type HeldSample,
  type LoadOptions,
  RolledBack,
  type WeightUpdater,
} from "../../protocol/engine.js";
import type { ExternalSettings } from "../../protocol/engine-settings.js";
import type { GenerationId, GenerationRequest } from "../../protocol/generation.js";
import type { EngineCapabilities, EngineSignals, SwitchStats } from "../../protocol/reports.js";
import type { Arrangement, Strategy, SwitchPlan } from "../../protocol/unit.js";
import { messageOf } from "../../support/errors.js";
import { engineAdapters } from "./adapters/index.js";
import { startModeOf, supportedLayouts } from "./capabilities.js";
import { type CheckpointFolder, checkComplete, checkUnchanged, inspectCheckpoint } from "./checkpoint.js";
import { RequestForwarder } from "./forwarder.js";
import { readModelSummary } from "./model-summary.js";
import { SampleMigration } from "./reshard/migration.js";
import type { DriverContext, EngineServer } from "./server/server.js";
import { ServerManager } from "./server-manager.js";
import { EngineStats } from "./stats.js";
import { SyncRounds } from "./sync-rounds.js";
import { Transitions } from "./transitions.js";

type MovedFigures = Omit<SwitchStats, "prepareMs" | "pauseMs">;

export interface DriverOptions extends Omit<DriverContext, "adapter" | "config" | "migration"> {
  settings: ExternalSettings;
  modelPath: string;
  devices: number;
  podIp: string;
  bus: Bus;
  rankSubjects: string;
  listener: EngineListener;
}

/** vLLM or SGLang as an `Engine`. A switch hands every sample back to its gateway, unless it goes by `reshard`. */
export class Driver implements Engine {
  readonly updater: CheckpointUpdater;
  private readonly host: DriverContext;
  private readonly experience: EngineStats;
  private readonly rounds: SyncRounds;
  private readonly servers: ServerManager;
  private readonly transitions: Transitions;
  private readonly desk: RequestForwarder;
  /** Of the server that serves, or did last: during a switch, gateways must still know what to accept. */
  private reach = { maxSequenceTokens: 0, fronts: 1 };
  private prepared: { plan: SwitchPlan; prepareMs: number; joining?: EngineServer } | undefined;

  constructor(private readonly options: DriverOptions) {
    const { settings, modelPath, devices, podIp, self, environment, hostBytes, clock, log } = options;
    const site = { settings, modelPath, model: readModelSummary(modelPath), devices, podIp };
    const handover = new SampleMigration(options.bus, options.rankSubjects, self);
    this.host = {
      adapter: engineAdapters[settings.name],
      config: site,
      self,
      environment,
      hostBytes,
      migration: handover,
      clock,
      log,
    };
    this.experience = new EngineStats(clock, devices, site.model.weightBytes);
    this.rounds = new SyncRounds(self, options.bus, options.rankSubjects, clock);
    this.servers = new ServerManager(this.host, this.experience, inspectCheckpoint(modelPath));
    this.transitions = new Transitions(this.host, this.rounds, this.servers, this.experience);
    this.desk = new RequestForwarder(this.host, this.experience, options.listener);
    this.updater = new CheckpointUpdater(
      modelPath,
      () => this.servers.weights,
      (...update) => this.reload(...update),
    );
  }

  capabilities(): EngineCapabilities {
    const { offered, limitations } = supportedLayouts(this.host.adapter, this.host.config);
    const { avoided } = this.experience;
    const failures = [...avoided].map(([layout, reason]) => `the policy keeps off ${layout}, since ${reason}`);
    const restarts = this.experience.corruptedByReload.map(
      (layout) => `${this.host.adapter.title} reloads weights wrongly in ${layout}, so each update restarts it`,
    );
    return {
      ...this.reach,
      layouts: offered,
      avoids: [...avoided.keys()],
      strategies: this.strategies(),
      resizes: false,
      limitations: [...limitations, ...this.servers.limitations, ...failures, ...restarts],
    };
  }

  signals(): EngineSignals {
    const { experience, servers } = this;
    const { offered } = supportedLayouts(this.host.adapter, this.host.config);
    const present = this.desk.serving?.arrangement.layout;
    // After a switch by sleep, the layout that was left is the one asleep.
    const switches = offered.flatMap((from) =>
      offered
        .filter((to) => present && to !== from)
        .flatMap((to) =>
          this.strategies()
            .filter((how) => how !== "reshard" || (from !== "cp" && to !== "cp"))
            .map((how) => experience.switchTiming(from, to, how, to === servers.asleep || to === present)),
        ),
    );
    return { ...this.desk.work, kvTokenCapacity: { ...servers.kvTokens }, steps: experience.timings.steps, switches };
  }

  async load(to: Arrangement, { calibrate, weights }: LoadOptions, signal: AbortSignal): Promise<void> {
    this.desk.close();
    this.prepared = undefined;
    this.settle(to, weights);
    this.serve(to, await this.transitions.load(to, calibrate, signal));
  }

  async prepare(plan: SwitchPlan, signal: AbortSignal, weights?: WeightsRef): Promise<void> {
    const { clock, adapter: dialect } = this.host;
    const startedMs = clock.now();
    if (!this.strategies().includes(plan.strategy))
      throw new Error(`${dialect.title} cannot switch by ${plan.strategy} here`);
    if (plan.strategy === "reshard" && plan.to.layout !== this.servers.pair?.standby.layout)
      throw new Error(`${dialect.title} reshards only from ep to tp and back`);
    this.desk.assertFits(plan.to.layout, this.servers.sequenceTokens[plan.to.layout]);
    if (!this.desk.serving) this.settle(plan.to, weights);
    else if (plan.strategy !== "reshard") checkUnchanged(this.servers.weights);
    const joining = plan.strategy === "surge" ? await this.transitions.surge(plan, signal) : undefined;
    this.prepared = { plan, prepareMs: clock.now() - startedMs, joining };
  }

  async commit(signal: AbortSignal): Promise<SwitchStats> {
    if (!this.prepared) throw new Error("no switch is prepared");
    const { plan, prepareMs, joining } = this.prepared;
    this.prepared = undefined;
    const { clock } = this.host;
    if (plan.strategy === "surge") await this.transitions.confirmSurge(plan, joining, signal);
    const pausedMs = clock.now();
    const moved = await (plan.strategy === "reshard" ? this.reshard(plan, signal) : this.replay(plan, joining, signal));
    return { prepareMs, pauseMs: clock.now() - pausedMs, ...moved };
  }

  async abort(): Promise<void> {
    this.prepared = undefined;
    if (!this.desk.serving) await this.servers.stop();
  }

  submit(generation: GenerationRequest): void {
    this.desk.submit(generation);
  }

  cancel(id: GenerationId, sample?: number): void {
    this.desk.streams.cancel(id, sample);
  }

  held(): HeldSample[] {
    return this.desk.streams.held();
  }

  async close(): Promise<void> {
    this.desk.close();
    this.rounds.close();
    await this.servers.stop();
  }

  /** Waking a layout pauses for seconds, and starting one for minutes, which spare nodes can hide. */
  private strategies(): Strategy[] {
    if (this.servers.pair) return ["reshard", "surge", "restart"];
    if (!this.servers.mode.sleeps) return ["surge", "restart"];
    return this.servers.asleep ? ["sleep", "surge", "restart"] : ["surge", "sleep", "restart"];
  }

  /** Fixes what this node's servers are started with. */
  private settle({ members }: Arrangement, weights: WeightsRef | undefined): void {
    this.servers.weights = inspectCheckpoint(this.host.config.modelPath, weights);
    this.servers.mode = startModeOf(this.host, members.length);
  }

  /** `sleep`, `surge` and `restart`: the gateways send every sample again, and the new layout prefills it. */
  private async replay(
    plan: SwitchPlan,
    joining: EngineServer | undefined,
    signal: AbortSignal,
  ): Promise<MovedFigures> {
    const old = this.desk.serving?.server;
    const handedBack = this.desk.streams.handBack(`the unit switches to ${plan.to.layout}`);
    this.desk.close();
    if (joining) this.serve(plan.to, joining);
    else if (plan.strategy === "surge") this.retire();
    else if (old) await this.change(plan, this.transitions.swap(plan, old, signal), this.wayBack(plan, signal), signal);
    else throw new Error("the engine had stopped serving");
    return { weightBytesBetweenNodes: 0, weightBytesWithinNode: 0, kvBytes: 0, ...handedBack };
  }

  /** A move that fails leaves the devices with neither layout, so the way back reads the checkpoint. */
  private async reshard(plan: SwitchPlan, signal: AbortSignal): Promise<MovedFigures> {
    const { streams } = this.desk;
    this.desk.suspend();
    const moving = this.transitions.reshard(plan, streams, signal);
    const forward = moving.then(([server]) => server);
    const back = async (): Promise<EngineServer> => {
      streams.handBack(`the switch to ${plan.to.layout} failed`);
      checkUnchanged(this.servers.weights);
      return this.wayBack(plan, signal)();
    };
    await this.change(plan, forward, back, signal);
    return (await moving)[1];
  }

  private wayBack({ from, to }: SwitchPlan, signal: AbortSignal): () => Promise<EngineServer> {
    return () => this.transitions.restore(String(to.epoch), from, signal);
  }

  private async reload(weights: CheckpointFolder, name: string, signal: AbortSignal): Promise<void> {
    if (!this.desk.serving) throw new Error("the engine had stopped serving");
    const { arrangement, server } = this.desk.serving;
    const before = this.servers.weights;
    this.desk.close();
    this.servers.weights = weights;
    const back = async (): Promise<EngineServer> => {
      this.servers.weights = before;
      checkUnchanged(before);
      return this.transitions.restore(name, arrangement, signal);
    };
    await this.change(
      { from: arrangement, to: arrangement },
      this.transitions.refresh(name, arrangement, server, signal),
      back,
      signal,
    );
  }

  /** Serves what comes of going `forward` or, if that fails, of going `back`. */
  private async change(
    { from, to }: Pick<SwitchPlan, "from" | "to">,
    forward: Promise<EngineServer>,
    back: () => Promise<EngineServer>,
    signal: AbortSignal,
  ): Promise<void> {
    try {
      this.serve(to, await forward);
    } catch (error) {
      signal.throwIfAborted();
      const restored = await back().catch((second) => {
        throw new Error(`${messageOf(error)}\nThe way back failed too: ${messageOf(second)}`);
      });
      this.serve(from, restored);
      throw new RolledBack(messageOf(error));
    }
  }

  private serve(arrangement: Arrangement, server: EngineServer): void {
    this.reach = {
      maxSequenceTokens: server.capacity.maxSequenceTokens,
      fronts: server.client ? server.members.length : 0,
    };
    this.desk.open(arrangement, server, (error) => {
      this.desk.close();
      this.retire((one) => one === server);
      this.options.listener.failed(error);
    });
  }

  /** Nothing waits for this. A `load` that needs the devices stops the same servers, and does wait. */
  private retire(doomed?: (server: EngineServer) => boolean): void {
    this.servers.stop(doomed).catch((error) => this.host.log.warn(messageOf(error)));
  }
}

/** Neither engine can read weights beside those that serve, so staging only checks the folder. */
export class CheckpointUpdater implements WeightUpdater {
  private staged: { checkpoint: CheckpointFolder; name: string } | undefined;

  constructor(
    private readonly specPath: string,
    private readonly served: () => CheckpointFolder,
    private readonly reload: (checkpoint: CheckpointFolder, name: string, signal: AbortSignal) => Promise<void>,
  ) {}

  async stage(weights: WeightsRef, { epoch, attempt }: WeightUpdateAttempt): Promise<void> {
    const checkpoint = inspectCheckpoint(this.specPath, weights);
    await checkComplete(checkpoint, this.served());
    this.staged = { checkpoint, name: `${epoch} update ${attempt}` };
  }

  async apply(signal: AbortSignal): Promise<void> {
    if (!this.staged) throw new Error("no weights are staged");
    const { checkpoint, name } = this.staged;
    this.staged = undefined;
    await this.reload(checkpoint, name, signal);
  }

  async discard(): Promise<void> {
    this.staged = undefined;
  }
}
