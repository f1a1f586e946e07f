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

/** The servers on this node's devices: at most one that is awake, and one that sleeps or is paused. */
export class ServerManager {
  mode: StartMode = { sleeps: false, reshards: false, obstacles: [] };
  /** This node's share of the KV cache, in each layout that has run. */
  readonly kvTokens: Partial<Record<Layout, number>> = {};
  /** The longest sequence, in each layout that has run. */
  readonly sequenceTokens: Partial<Record<Layout, number>> = {};
  private readonly running = new Map<Layout, EngineServer>();
  private lastPair: ServerPair | undefined;

  constructor(
    private readonly host: DriverContext,
    private readonly experience: EngineStats,
    /** What a server must hold before it serves. */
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
    return [`${this.host.adapter.title} cannot switch by reshard until both layouts start again: ${cause}`];
  }

  startsPair({ layout }: Arrangement): boolean {
    return this.mode.reshards && layout !== "cp";
  }

  /** The nodes that must start `to` together. */
  membersOf(to: Arrangement): Member[] {
    return this.startsPair(to) ? to.members : EngineServer.membersOf(this.host, to);
  }

  /** Has `to` serve on devices that no other layout is awake on: by waking it if it is there, or else from cold. */
  async bringUp(to: Arrangement, round: SyncRound): Promise<EngineServer> {
    const obstacle = layoutObstacle(this.host.adapter, this.host.config, to.layout);
    if (obstacle) throw new InputError(obstacle);
    const server = this.startsPair(to)
      ? await this.startPair(to, round)
      : ((await this.reuse(to, round)) ?? (await this.start(to, round)));
    this.experience.served(to.layout);
    return server;
  }

  /** Has the server of `arrangement` hold `weights`: by a verified reload if it can, or else by a new start. */
  async reloadWeights(server: EngineServer, arrangement: Arrangement, round: SyncRound): Promise<EngineServer> {
    if (!this.startsPair(arrangement)) {
      return (await this.activate(server, round)) ? server : this.start(arrangement, round);
    }
    const outcome = await reloadPair(
      this.host,
      this.pair,
      this.weights,
      this.experience.lastReload(server.layout),
      round,
    );
    return this.experience.reloaded(server.layout, outcome) ? server : this.startPair(arrangement, round);
  }

  /** Runs `work`. If it fails, what it started of `layout` is stopped, and the policy is told to keep off that. */
  async attempt<T>(layout: Layout, signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      if (!signal.aborted && !(error instanceof PeerLost)) this.experience.failed(layout, messageOf(error));
      await this.stop((server) => server.layout === layout && server.state !== "asleep" && server.state !== "paused");
      throw error;
    }
  }

  /** Times decode steps at several batch sizes, so that the policy can compare the layouts before any traffic. */
  async probe(server: EngineServer, { layout, members }: Arrangement, round: SyncRound): Promise<void> {
    const { config: site, clock } = this.host;
    const grid = { layout, nodes: members.length };
    const batches = probeBatches.filter((batch) => site.settings.platform !== "cpu" || batch <= largestCpuBatch);
    await server.call("run its probes", round, async (_, client, signal) => {
      if (server.capacity.maxSequenceTokens < 2 * probeContextTokens) return;
      for (const batch of batches) {
        const stepMs = await probeStepMs(client, batch, clock, signal);
        this.experience.timings.probed(grid, batch * copiesInStep(server, grid.nodes), probeContextTokens, stepMs);
      }
    });
  }

  sleep(server: EngineServer, round: SyncRound): Promise<void> {
    return this.experience.time("sleep", server.layout, () => server.sleep(round));
  }

  async stop(doomed: (server: EngineServer) => boolean = () => true): Promise<void> {
    const stop = async (server: EngineServer): Promise<void> => {
      server.state = "changing";
      await server.process.stop();
      if (this.running.get(server.layout) === server) this.running.delete(server.layout);
    };
    await Promise.all([...this.running.values()].filter(doomed).map(stop));
  }

  private alive(): EngineServer[] {
    return [...this.running.values()].filter(({ ended, state }) => !ended.aborted && state !== "changing");
  }

  /** A server that spans nodes is of use only if all of them still have it, in one state. */
  private async reuse(to: Arrangement, round: SyncRound): Promise<EngineServer | undefined> {
    const members = EngineServer.membersOf(this.host, to);
    const server = this.alive().find((one) => one.layout === to.layout && isDeepStrictEqual(one.members, members));
    const states = await round.allGather(`${to.layout} state`, server?.state, members);
    if (!server || states.some((state) => state !== server.state)) return undefined;
    const rouse = (): Promise<boolean> => this.activate(server, round);
    const holdsWeights = await (server.state === "asleep" ? this.experience.time("wake", to.layout, rouse) : rouse());
    return holdsWeights ? server : undefined;
  }

  /** False if the server cannot be trusted to read `weights`, and must be started again with them. */
  private async activate(server: EngineServer, round: SyncRound): Promise<boolean> {
    const proof = this.experience.lastReload(server.layout);
    if (proof === "unfaithful" && server.weights.serial !== this.weights.serial) return false;
    const outcome = await server.activate(this.weights, proof === "reloaded", round);
    return outcome === undefined || this.experience.reloaded(server.layout, outcome);
  }

  private async startPair(to: Arrangement, round: SyncRound): Promise<EngineServer> {
    const { host, experience } = this;
    const start = (): Promise<ServerPair> =>
      startPair(host, experience, to, (one, options) => this.launch(one, options, round), round);
    await this.stop();
    this.lastPair = await experience.time("start", to.layout, start).catch(async (error) => {
      await this.stop();
      throw error;
    });
    return this.lastPair.active;
  }

  private async start(to: Arrangement, round: SyncRound): Promise<EngineServer> {
    await this.stop(({ layout }) => layout === to.layout);
    return this.experience.time("start", to.layout, () => this.launch(to, {}, round));
  }

  private async launch(to: Arrangement, options: Partial<SpawnOptions>, round: SyncRound): Promise<EngineServer> {
    const server = await EngineServer.spawn(
      this.host,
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
