import { RolledBack } from "../../protocol/engine.js";
import type { Arrangement, Layout, Member, SwitchPlan } from "../../protocol/unit.js";
import { messageOf } from "../../support/errors.js";
import { startModeOf, supportedLayouts } from "./capabilities.js";
import type { ReshardFigures } from "./reshard/pair.js";
import { switchIdle } from "./reshard/reload.js";
import { type DriverContext, EngineServer } from "./server/server.js";
import type { ServerManager } from "./server-manager.js";
import type { EngineStats } from "./stats.js";
import type { SampleStreams } from "./streams.js";
import { PeerLost, type SyncRound, type SyncRounds } from "./sync-rounds.js";

/** The ways in which a unit's nodes get their servers into a layout, in step where they must be. */
export class Transitions {
  constructor(
    private readonly host: DriverContext,
    private readonly rounds: SyncRounds,
    private readonly servers: ServerManager,
    private readonly experience: EngineStats,
  ) {}

  /** Keeps what still runs, so that one node's death in `tp` does not restart the others. */
  async load(to: Arrangement, calibrate: boolean, signal: AbortSignal): Promise<EngineServer> {
    const { servers, experience } = this;
    const cold = await this.rounds.run(`${to.epoch} census`, to.members, signal, async (round) => {
      const isSound = ({ state, layout, members }: EngineServer): boolean =>
        state === "asleep" || (state === "awake" && layout === to.layout && members.length === 1);
      await servers.stop((server) => servers.mode.reshards || !isSound(server));
      await this.shareStats(round);
      return (await round.allGather("emptiness", servers.isEmpty)).every(Boolean);
    });
    const pair = servers.startsPair(to)
      ? await this.loadPair(to, calibrate && !experience.hasProbed(to.layout), signal)
      : undefined;
    if (pair) return pair;
    const pinnedToSleep = servers.mode.sleeps && this.host.config.settings.strategy !== undefined;
    if (cold && (calibrate || pinnedToSleep)) await this.prewarm(to, calibrate, signal);
    const probes = calibrate && cold && !experience.hasProbed(to.layout);
    return servers.attempt(to.layout, signal, () =>
      this.rounds.run(`${to.epoch} load`, EngineServer.membersOf(this.host, to), signal, async (round) => {
        const server = await servers.bringUp(to, round);
        if (probes) await servers.probe(server, to, round);
        return server;
      }),
    );
  }

  /** `sleep` and `restart`: the old layout leaves the devices, and the new one takes them. */
  swap({ from, to, strategy }: SwitchPlan, old: EngineServer, signal: AbortSignal): Promise<EngineServer> {
    const { servers, experience } = this;
    const work = async (round: SyncRound): Promise<EngineServer> => {
      if (strategy === "sleep") {
        await servers.stop((server) => server !== old && server.layout !== to.layout);
        await servers.sleep(old, round);
      } else {
        await experience.time("stop", from.layout, () => servers.stop());
      }
      await round.allGather("vacated", undefined);
      const server = await servers.bringUp(to, round);
      await round.allGather("occupied", undefined);
      return server;
    };
    return servers.attempt(to.layout, signal, () => this.rounds.run(`${to.epoch} swap`, to.members, signal, work));
  }

  /** `reshard`: experts and KV move to the server that was paused, and the samples of `streams` go on there. */
  reshard({ to }: SwitchPlan, streams: SampleStreams, signal: AbortSignal): Promise<[EngineServer, ReshardFigures]> {
    const { servers, experience } = this;
    const work = async (round: SyncRound): Promise<[EngineServer, ReshardFigures]> => {
      const { pair } = servers;
      if (!pair) throw new Error(`the paused server of ${to.layout} has ended`);
      const { figures } = await experience.time("reshard", to.layout, () => pair.switch(streams, round));
      experience.served(to.layout);
      return [pair.active, figures];
    };
    const move = (): Promise<[EngineServer, ReshardFigures]> =>
      this.rounds.run(`${to.epoch} reshard`, to.members, signal, work);
    return servers.attempt(to.layout, signal, move).catch(async (error) => {
      await servers.stop();
      throw error;
    });
  }

  /** Has every node read the weights that `servers` names. A sleeping layout catches up when it wakes. */
  refresh(name: string, arrangement: Arrangement, old: EngineServer, signal: AbortSignal): Promise<EngineServer> {
    return this.rounds.run(name, arrangement.members, signal, async (round) => {
      const server = await this.servers.reloadWeights(old, arrangement, round);
      await round.allGather("refreshed", undefined);
      return server;
    });
  }

  /** After a failed change. Nodes that serve on their own do not wait for the others, one of which may be gone. */
  restore(name: string, from: Arrangement, signal: AbortSignal): Promise<EngineServer> {
    const work = (round: SyncRound): Promise<EngineServer> => this.servers.bringUp(from, round);
    return this.rounds.run(`${name} restore`, this.servers.membersOf(from), signal, work);
  }

  /** `surge`: the joining nodes start the new layout while the leaving ones serve. Only a joining one gets a server. */
  surge(plan: SwitchPlan, signal: AbortSignal): Promise<EngineServer | undefined> {
    const { to } = plan;
    const work = async (round: SyncRound): Promise<EngineServer | undefined> => {
      await this.shareStats(round);
      const joins = to.members.some(({ instance }) => instance === this.host.self.instance);
      const server = joins ? await this.servers.bringUp(to, round) : undefined;
      await round.allGather("started", undefined);
      return server;
    };
    return this.servers.attempt(to.layout, signal, () =>
      this.rounds.run(`${to.epoch} surge`, participants(plan), signal, work),
    );
  }

  /** The leaving nodes give nothing up until every joining one has shown that it still makes tokens. */
  async confirmSurge(plan: SwitchPlan, joining: EngineServer | undefined, signal: AbortSignal): Promise<void> {
    const work = async (round: SyncRound): Promise<void> => {
      await joining?.activate(joining.weights, false, round);
      await round.allGather("confirmed", undefined);
    };
    await this.rounds.run(`${plan.to.epoch} confirm`, participants(plan), signal, work).catch((error) => {
      throw new RolledBack(messageOf(error));
    });
  }

  /** If the servers cannot prove that they reshard rightly, the unit does without that strategy. */
  private async loadPair(to: Arrangement, calibrate: boolean, signal: AbortSignal): Promise<EngineServer | undefined> {
    const { servers } = this;
    try {
      return await this.rounds.run(`${to.epoch} pair`, to.members, signal, async (round) => {
        const server = await servers.bringUp(to, round);
        const { pair } = servers;
        for (let turn = 0; pair && calibrate && turn < 2; turn++) {
          await switchIdle(this.host, pair, round);
          await servers.probe(pair.active, { ...to, layout: pair.layout }, round);
        }
        return server;
      });
    } catch (error) {
      await servers.stop();
      if (signal.aborted || error instanceof PeerLost) throw error;
      this.host.log.warn(`serving without reshard: ${messageOf(error)}`);
      servers.mode = startModeOf(this.host, to.members.length, messageOf(error));
      return undefined;
    }
  }

  /** Starts the other layout first, to time it and to leave it asleep. If it fails, the unit does without it. */
  private async prewarm(wanted: Arrangement, calibrate: boolean, signal: AbortSignal): Promise<void> {
    const { servers, experience, host } = this;
    const layout: Layout = wanted.layout === "tp" ? "ep" : "tp";
    const possible =
      supportedLayouts(host.adapter, host.config).offered.includes(layout) && !experience.avoided.has(layout);
    const probes = calibrate && !experience.hasProbed(layout);
    const other = { ...wanted, layout };
    const work = async (round: SyncRound): Promise<void> => {
      const votes = await round.allGather("plan", { possible, sleeps: servers.mode.sleeps });
      const sleeps = votes.every((vote) => vote.sleeps);
      if (!votes.every((vote) => vote.possible) || !(sleeps || probes)) return;
      const server = await servers.bringUp(other, round);
      if (probes) await servers.probe(server, other, round);
      await (sleeps ? servers.sleep(server, round) : experience.time("stop", layout, () => servers.stop()));
      await round.allGather("rehearsed", undefined);
    };
    try {
      await servers.attempt(layout, signal, () =>
        this.rounds.run(`${wanted.epoch} rehearsal`, wanted.members, signal, work),
      );
    } catch (error) {
      if (signal.aborted || error instanceof PeerLost) throw error;
      host.log.warn(`serving without ${layout}: ${messageOf(error)}`);
    }
  }

  private async shareStats(round: SyncRound): Promise<void> {
    for (const lessons of await round.allGather("lessons", this.experience.shared)) this.experience.merge(lessons);
  }
}

function participants({ from, to }: SwitchPlan): Member[] {
  return [...from.members, ...to.members];
}
