import { RolledBack } from "../../protocol/engine.js";
import type { SwitchStats } from "../../protocol/reports.js";
import { isMemberOf, participantsOf, type SwitchPlan } from "../../protocol/unit.js";
import { messageOf } from "../../support/errors.js";
import { checkUnchanged } from "./checkpoint.js";
import type { DriverParts, RequestForwarder } from "./forwarder.js";
import type { ReshardStats } from "./reshard/pair.js";
import type { EngineServer } from "./server/server.js";
import type { SyncRound } from "./sync-rounds.js";

/**
 * This node's part in one switch of vLLM or SGLang. `reshard` moves the running samples with their KV. The other
 * strategies hand the samples back to their gateways, which send them again, and the new layout prefills them.
 */
export class ServerSwitch {
  private prepareMs = 0;
  /** Under `surge`, the server that this node has started, if it is one of the nodes that join. */
  private joining: EngineServer | undefined;

  constructor(
    private readonly parts: DriverParts,
    private readonly forwarder: RequestForwarder,
    private readonly plan: SwitchPlan,
  ) {}

  /** Only `surge` has work to do here: the joining nodes start the new layout while the leaving ones serve. */
  async prepare(signal: AbortSignal): Promise<void> {
    const { context, rounds, servers, stats } = this.parts;
    const { to, strategy } = this.plan;
    if (strategy !== "surge") return;
    const startedMs = context.clock.now();
    const start = async (round: SyncRound): Promise<void> => {
      await stats.share(round);
      this.joining = isMemberOf(to, context.self) ? await servers.bringUp(to, round) : undefined;
      await round.allGather("started", undefined);
    };
    await servers.attempt(to.layout, signal, () =>
      rounds.run(`${to.epoch} surge`, participantsOf(this.plan), signal, start),
    );
    this.prepareMs = context.clock.now() - startedMs;
  }

  /** Throws `RolledBack` if the switch has failed and the old layout serves again. */
  async commit(signal: AbortSignal): Promise<SwitchStats> {
    const { clock } = this.parts.context;
    const { strategy } = this.plan;
    if (strategy === "surge") await this.confirmSurge(signal);
    const pausedMs = clock.now();
    const moved = await (strategy === "reshard" ? this.reshard(signal) : this.handBackAndSwap(signal));
    return { prepareMs: this.prepareMs, pauseMs: clock.now() - pausedMs, ...moved };
  }

  /** Moves the experts and the KV cache to the paused server, which then continues the samples. */
  private async reshard(signal: AbortSignal): Promise<ReshardStats> {
    const { forwarder } = this;
    const { rounds, servers, stats } = this.parts;
    const { from, to } = this.plan;
    const move = async (round: SyncRound): Promise<{ server: EngineServer; moved: ReshardStats }> => {
      const { pair } = servers;
      if (!pair) throw new Error(`the paused server of ${to.layout} has ended`);
      const { moved } = await stats.time("reshard", to.layout, () => pair.switch(forwarder.streams, round));
      stats.served(to.layout);
      return { server: pair.active, moved };
    };
    forwarder.suspend();
    try {
      const { server, moved } = await servers.attempt(to.layout, signal, () =>
        rounds.run(`${to.epoch} reshard`, to.members, signal, move),
      );
      forwarder.open(to, server);
      return moved;
    } catch (error) {
      // The devices now hold neither layout, so the rollback starts both servers from the checkpoint.
      await servers.stop();
      return forwarder.rollBack(error, String(to.epoch), from, signal, () => {
        forwarder.streams.handBack(`the switch to ${to.layout} failed`);
        checkUnchanged(servers.weights);
      });
    }
  }

  /** Hands every sample back to its gateway, and changes the server that takes them. */
  private async handBackAndSwap(signal: AbortSignal): Promise<ReshardStats> {
    const { forwarder, joining } = this;
    const { from, to, strategy } = this.plan;
    const old = forwarder.serving?.server;
    const handedBack = forwarder.streams.handBack(`the unit switches to ${to.layout}`);
    forwarder.close();
    if (joining) {
      forwarder.open(to, joining);
    } else if (strategy === "surge") {
      this.parts.servers.stopInBackground();
    } else if (old) {
      const rollBack = (error: unknown): Promise<never> => forwarder.rollBack(error, String(to.epoch), from, signal);
      forwarder.open(to, await this.swap(old, signal).catch(rollBack));
    } else {
      throw new Error("the engine had stopped serving");
    }
    return { weightBytesBetweenNodes: 0, weightBytesWithinNode: 0, kvBytes: 0, ...handedBack };
  }

  /** Under `sleep` and `restart`, the old layout leaves the devices of every node before the new one takes them. */
  private swap(old: EngineServer, signal: AbortSignal): Promise<EngineServer> {
    const { rounds, servers, stats } = this.parts;
    const { from, to, strategy } = this.plan;
    const work = async (round: SyncRound): Promise<EngineServer> => {
      if (strategy === "sleep") {
        await servers.stop((server) => server !== old && server.layout !== to.layout);
        await servers.sleep(old, round);
      } else {
        await stats.time("stop", from.layout, () => servers.stop());
      }
      await round.allGather("vacated", undefined);
      const server = await servers.bringUp(to, round);
      await round.allGather("occupied", undefined);
      return server;
    };
    return servers.attempt(to.layout, signal, () => rounds.run(`${to.epoch} swap`, to.members, signal, work));
  }

  /** The leaving nodes keep serving until every joining one has shown that it still generates tokens. */
  private async confirmSurge(signal: AbortSignal): Promise<void> {
    const { joining } = this;
    const confirm = async (round: SyncRound): Promise<void> => {
      await joining?.activate(joining.weights, false, round);
      await round.allGather("confirmed", undefined);
    };
    await this.parts.rounds
      .run(`${this.plan.to.epoch} confirm`, participantsOf(this.plan), signal, confirm)
      .catch((error) => {
        throw new RolledBack(messageOf(error));
      });
  }
}
