import { isDeepStrictEqual } from "node:util";
import type { Arrangement, Layout, Member } from "../../protocol/unit.js";
import { InputError, messageOf } from "../../support/errors.js";
import { layoutObstacle, type StartMode } from "./capabilities.js";
import type { CheckpointFolder } from "./checkpoint.js";
import type { ServerPair } from "./reshard/pair.js";
import { reloadPair } from "./reshard/reload.js";
import { startPair } from "./reshard/start.js";
import { probeContextTokens, probeStepMs } from "./server/probes.js";
import { type DriverContext, EngineServer, type SpawnOptions } from "./server/server.js";
import type { EngineStats } from "./stats.js";
import { PeerLost, type SyncRound } from "./sync-rounds.js";

const probeBatches = [1, 4, 16, 64, 256];
const largestCpuBatch = 16;

/** Starts, wakes and stops the servers on this node. At most one is awake, and at most one sleeps or is paused. */
export class ServerManager {
  mode: StartMode = { sleeps: false, reshards: false, obstacles: [] };
  /** This node's share of the KV cache, in each layout that has run. */
  readonly kvTokens: Partial<Record<Layout, number>> = {};
  /** The longest sequence, in each layout that has run. */
  readonly sequenceTokens: Partial<Record<Layout, number>> = {};
  private readonly running = new Map<Layout, EngineServer>();
  private lastPair: ServerPair | undefined;

  constructor(
    private readonly context: DriverContext,
    private readonly stats: EngineStats,
    /** The weights that a server must hold before it serves. */
    public weights: CheckpointFolder,
  ) {}

  get isEmpty(): boolean {
    return this.alive().length === 0;
  }

  get asleep(): Layout | undefined {
    return this.alive().find(({ state }) => state === "asleep")?.layout;
  }

  /** The servers that can reshard, as long as both of them run. */
  get pair(): ServerPair | undefined {
    const pair = this.lastPair;
    const runs = (server: EngineServer): boolean => !server.ended.aborted && this.running.get(server.layout) === server;
    return pair && runs(pair.active) && runs(pair.standby) ? pair : undefined;
  }

  get limitations(): string[] {
    const { lastPair } = this;
    if (!lastPair || this.pair || !this.alive().includes(lastPair.active)) return this.mode.obstacles;
    const cause = messageOf(lastPair.standby.ended.reason);
    return [`${this.context.adapter.title} cannot switch by reshard until both layouts start again: ${cause}`];
  }

  startsPair({ layout }: Arrangement): boolean {
    return this.mode.reshards && layout !== "cp";
  }

  /** The nodes that must start `to` together. */
  membersOf(to: Arrangement): Member[] {
    return this.startsPair(to) ? to.members : EngineServer.membersOf(this.context, to);
  }

  /** Returns a server that serves `to`, by waking one or by starting one. No other layout may be awake. */
  async bringUp(to: Arrangement, round: SyncRound): Promise<EngineServer> {
    const obstacle = layoutObstacle(this.context.adapter, this.context.config, to.layout);
    if (obstacle) throw new InputError(obstacle);
    const server = this.startsPair(to)
      ? await this.startPair(to, round)
      : ((await this.reuse(to, round)) ?? (await this.start(to, round)));
    this.stats.served(to.layout);
    return server;
  }

  /** Gives the serving layout the current `weights`, by a verified reload if possible, and otherwise by a restart. */
  async reloadWeights(server: EngineServer, arrangement: Arrangement, round: SyncRound): Promise<EngineServer> {
    if (!this.startsPair(arrangement)) {
      return (await this.activate(server, round)) ? server : this.start(arrangement, round);
    }
    const outcome = await reloadPair(
      this.context,
      this.pair,
      this.weights,
      this.stats.lastReload(server.layout),
      round,
    );
    return this.stats.reloaded(server.layout, outcome) ? server : this.startPair(arrangement, round);
  }

  /** Runs `work`. If it fails, this stops the server of `layout`, and the policy avoids that layout for a while. */
  async attempt<T>(layout: Layout, signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      if (!signal.aborted && !(error instanceof PeerLost)) this.stats.failed(layout, messageOf(error));
      await this.stop((server) => server.layout === layout && server.state !== "asleep" && server.state !== "paused");
      throw error;
    }
  }

  /** Times decode steps at several batch sizes, so that the policy can compare the layouts before any traffic. */
  async probe(server: EngineServer, { layout, members }: Arrangement, round: SyncRound): Promise<void> {
    const { config, clock } = this.context;
    const parallel = { layout, nodes: members.length };
    const batches = probeBatches.filter((batch) => config.settings.platform !== "cpu" || batch <= largestCpuBatch);
    await server.call("run its probes", round, async (_, client, signal) => {
      if (server.capacity.maxSequenceTokens < 2 * probeContextTokens) return;
      for (const batch of batches) {
        const stepMs = await probeStepMs(client, batch, clock, signal);
        this.stats.timings.probed(parallel, batch * copiesInStep(server, parallel.nodes), probeContextTokens, stepMs);
      }
    });
  }

  sleep(server: EngineServer, round: SyncRound): Promise<void> {
    return this.stats.time("sleep", server.layout, () => server.sleep(round));
  }

  async stop(shouldStop: (server: EngineServer) => boolean = () => true): Promise<void> {
    const stop = async (server: EngineServer): Promise<void> => {
      server.state = "changing";
      await server.process.stop();
      if (this.running.get(server.layout) === server) this.running.delete(server.layout);
    };
    await Promise.all([...this.running.values()].filter(shouldStop).map(stop));
  }

  /** Nothing waits for this. A `load` that needs the devices stops the same servers, and does wait. */
  stopInBackground(shouldStop?: (server: EngineServer) => boolean): void {
    this.stop(shouldStop).catch((error) => this.context.log.warn(messageOf(error)));
  }

  private alive(): EngineServer[] {
    return [...this.running.values()].filter(({ ended, state }) => !ended.aborted && state !== "changing");
  }

  /** Wakes an existing server. One that spans nodes is reused only if every node has it in the same state. */
  private async reuse(to: Arrangement, round: SyncRound): Promise<EngineServer | undefined> {
    const members = EngineServer.membersOf(this.context, to);
    const server = this.alive().find((one) => one.layout === to.layout && isDeepStrictEqual(one.members, members));
    const states = await round.allGather(`${to.layout} state`, server?.state, members);
    if (!server || states.some((state) => state !== server.state)) return undefined;
    const activate = (): Promise<boolean> => this.activate(server, round);
    const holdsWeights = await (server.state === "asleep" ? this.stats.time("wake", to.layout, activate) : activate());
    return holdsWeights ? server : undefined;
  }

  /** Returns false if the server cannot be trusted to reload `weights`, and must be restarted with them. */
  private async activate(server: EngineServer, round: SyncRound): Promise<boolean> {
    const lastReload = this.stats.lastReload(server.layout);
    if (lastReload === "corrupted" && server.weights.serial !== this.weights.serial) return false;
    const outcome = await server.activate(this.weights, lastReload === "reloaded", round);
    return outcome === undefined || this.stats.reloaded(server.layout, outcome);
  }

  private async startPair(to: Arrangement, round: SyncRound): Promise<EngineServer> {
    const { context, stats } = this;
    const start = (): Promise<ServerPair> =>
      startPair(context, stats, to, (one, options) => this.launch(one, options, round), round);
    await this.stop();
    this.lastPair = await stats.time("start", to.layout, start).catch(async (error) => {
      await this.stop();
      throw error;
    });
    return this.lastPair.active;
  }

  private async start(to: Arrangement, round: SyncRound): Promise<EngineServer> {
    await this.stop(({ layout }) => layout === to.layout);
    return this.stats.time("start", to.layout, () => this.launch(to, {}, round));
  }

  private async launch(to: Arrangement, options: Partial<SpawnOptions>, round: SyncRound): Promise<EngineServer> {
    const server = await EngineServer.spawn(
      this.context,
      to,
      { weights: this.weights, sleeps: this.mode.sleeps, ...options },
      round,
    );
    this.running.set(to.layout, server);
    await server.ready(round);
    this.kvTokens[to.layout] = server.capacity.kvTokens / server.members.length;
    if (server.client) this.sequenceTokens[to.layout] = server.capacity.maxSequenceTokens;
    return server;
  }
}

/** Outside `tp` the policy counts a batch over the whole unit, even where each node runs a server of its own. */
export function copiesInStep({ layout, members }: EngineServer, nodes: number): number {
  return layout === "tp" ? 1 : nodes / members.length;
}
