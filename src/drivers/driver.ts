import type { Bus } from "../protocol/bus.js";
import type { Weights } from "../protocol/controls.js";
import { type Engine, type EngineListener, type HeldSample, type LoadOptions, RolledBack } from "../protocol/engine.js";
import type { Generation, GenerationId } from "../protocol/generation.js";
import type { OutsideSettings } from "../protocol/outside-settings.js";
import type { Capabilities, Signals, SwitchFigures } from "../protocol/reports.js";
import type { Arrangement, Strategy, SwitchPlan } from "../protocol/unit.js";
import { messageOf } from "../support/errors.js";
import { layoutsOf } from "./abilities.js";
import { type Checkpoint, checkpointOf, checkUnchanged } from "./checkpoint.js";
import { Desk } from "./desk.js";
import { dialects } from "./dialects/index.js";
import { Experience } from "./experience.js";
import { readModelFacts } from "./model-facts.js";
import { Handover } from "./reshard/handover.js";
import { Rounds } from "./rounds.js";
import type { Host, Server } from "./server/server.js";
import { Servers } from "./servers.js";
import { startModeOf } from "./start-mode.js";
import { Transitions } from "./transitions.js";
import { Updater } from "./updater.js";

type MovedFigures = Omit<SwitchFigures, "prepareMs" | "pauseMs">;

export interface DriverOptions extends Omit<Host, "dialect" | "site" | "handover"> {
  settings: OutsideSettings;
  modelPath: string;
  devices: number;
  podIp: string;
  bus: Bus;
  rankSubjects: string;
  listener: EngineListener;
}

/** vLLM or SGLang as an `Engine`. A switch hands every sample back to its gateway, unless it goes by `reshard`. */
export class Driver implements Engine {
  readonly updater: Updater;
  private readonly host: Host;
  private readonly experience: Experience;
  private readonly rounds: Rounds;
  private readonly servers: Servers;
  private readonly transitions: Transitions;
  private readonly desk: Desk;
  /** Of the server that serves, or did last: during a switch, gateways must still know what to accept. */
  private reach = { maxSequenceTokens: 0, fronts: 1 };
  private prepared: { plan: SwitchPlan; prepareMs: number; joining?: Server } | undefined;

  constructor(private readonly options: DriverOptions) {
    const { settings, modelPath, devices, podIp, self, environment, hostBytes, clock, log } = options;
    const site = { settings, modelPath, model: readModelFacts(modelPath), devices, podIp };
    const handover = new Handover(options.bus, options.rankSubjects, self);
    this.host = { dialect: dialects[settings.name], site, self, environment, hostBytes, handover, clock, log };
    this.experience = new Experience(clock, devices, site.model.weightBytes);
    this.rounds = new Rounds(self, options.bus, options.rankSubjects, clock);
    this.servers = new Servers(this.host, this.experience, checkpointOf(modelPath));
    this.transitions = new Transitions(this.host, this.rounds, this.servers, this.experience);
    this.desk = new Desk(this.host, this.experience, options.listener);
    this.updater = new Updater(
      modelPath,
      () => this.servers.weights,
      (...update) => this.reload(...update),
    );
  }

  capabilities(): Capabilities {
    const { offered, limitations } = layoutsOf(this.host.dialect, this.host.site);
    const { avoided } = this.experience;
    const failures = [...avoided].map(([layout, reason]) => `the policy keeps off ${layout}, since ${reason}`);
    const restarts = this.experience.unfaithful.map(
      (layout) => `${this.host.dialect.title} reloads weights wrongly in ${layout}, so each update restarts it`,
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

  signals(): Signals {
    const { experience, servers } = this;
    const { offered } = layoutsOf(this.host.dialect, this.host.site);
    const present = this.desk.serving?.arrangement.layout;
    // After a switch by sleep, the layout that was left is the one asleep.
    const switches = offered.flatMap((from) =>
      offered
        .filter((to) => present && to !== from)
        .flatMap((to) =>
          this.strategies()
            .filter((how) => how !== "reshard" || (from !== "cp" && to !== "cp"))
            .map((how) => experience.cost(from, to, how, to === servers.asleep || to === present)),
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

  async prepare(plan: SwitchPlan, signal: AbortSignal, weights?: Weights): Promise<void> {
    const { clock, dialect } = this.host;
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

  async commit(signal: AbortSignal): Promise<SwitchFigures> {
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

  submit(generation: Generation): void {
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
  private settle({ members }: Arrangement, weights: Weights | undefined): void {
    this.servers.weights = checkpointOf(this.host.site.modelPath, weights);
    this.servers.mode = startModeOf(this.host, members.length);
  }

  /** `sleep`, `surge` and `restart`: the gateways send every sample again, and the new layout prefills it. */
  private async replay(plan: SwitchPlan, joining: Server | undefined, signal: AbortSignal): Promise<MovedFigures> {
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
    const back = async (): Promise<Server> => {
      streams.handBack(`the switch to ${plan.to.layout} failed`);
      checkUnchanged(this.servers.weights);
      return this.wayBack(plan, signal)();
    };
    await this.change(plan, forward, back, signal);
    return (await moving)[1];
  }

  private wayBack({ from, to }: SwitchPlan, signal: AbortSignal): () => Promise<Server> {
    return () => this.transitions.restore(String(to.epoch), from, signal);
  }

  private async reload(weights: Checkpoint, name: string, signal: AbortSignal): Promise<void> {
    if (!this.desk.serving) throw new Error("the engine had stopped serving");
    const { arrangement, server } = this.desk.serving;
    const before = this.servers.weights;
    this.desk.close();
    this.servers.weights = weights;
    const back = async (): Promise<Server> => {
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
    forward: Promise<Server>,
    back: () => Promise<Server>,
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

  private serve(arrangement: Arrangement, server: Server): void {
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
  private retire(doomed?: (server: Server) => boolean): void {
    this.servers.stop(doomed).catch((error) => this.host.log.warn(messageOf(error)));
  }
}
