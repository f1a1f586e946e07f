import { isDeepStrictEqual } from "node:util";
import type { SwitchStats } from "../../../protocol/reports.js";
import type { Member } from "../../../protocol/unit.js";
import { at, groupBy, sumOf } from "../../../support/collections.js";
import type { ControlApi } from "../adapters/adapter.js";
import { pause, resume } from "../adapters/vllm.js";
import type { DriverContext, EngineServer } from "../server/server.js";
import type { SampleStream, SampleStreams } from "../streams.js";
import type { SyncRound } from "../sync-rounds.js";
import { assignSamples, type KvAssignment, type PausedSample, type SampleAssignment } from "./assign.js";
import { BufferMap } from "./buffer-map.js";
import { bytesReceived, planMove } from "./plan.js";
import { PluginClient } from "./plugin-client.js";
import type { MovedKv, PluginSettings, RankDescription, RequestBlocks, ReshardLayout } from "./protocol.js";

export type ReshardStats = Omit<SwitchStats, "prepareMs" | "pauseMs">;

export interface ReshardResult {
  moved: ReshardStats;
  /** The samples that go on at this agent with their KV, each with the rank of `ep` that sent or received it. */
  epRanks: Map<SampleStream, number>;
}

/** Starts a server with the plugin, and waits for its first tokens. `owner` has allocated the buffers that it maps. */
export type StartServer = (
  layout: ReshardLayout,
  settings: PluginSettings,
  owner?: EngineServer,
) => Promise<EngineServer>;

interface Side {
  server: EngineServer;
  buffers: BufferMap;
  /** The checksums of each rank's experts, as vLLM's own loader arranged them when the server started. */
  checksums: string[][];
}

/**
 * The `ep` server and the `tp` server of a node under `reshard`. Both keep running, and one of them is paused. They
 * share one buffer on each device, which holds the experts and the KV cache of the one that serves.
 */
export class ServerPair {
  layout: ReshardLayout = "ep";
  private moves = 0;

  private constructor(
    private readonly context: DriverContext,
    readonly members: Member[],
    private readonly sides: Record<ReshardLayout, Side>,
  ) {}

  /** Each server loads the whole checkpoint, the second one over the experts of the first. `ep` is left serving. */
  static async start(
    context: DriverContext,
    members: Member[],
    start: StartServer,
    round: SyncRound,
  ): Promise<ServerPair> {
    const { devices } = context.config;
    const settings = { nodes: members.length, devices };
    const inspect = (server: EngineServer): Promise<[RankDescription[], string[][]]> =>
      server.call("describe its memory", round, async (control) => {
        await pause(control);
        return [await new PluginClient(control).describe(), await new PluginClient(control).checksums()];
      });

    const tpServer = await start("tp", settings);
    const [own, tpChecksums] = await inspect(tpServer);
    tpServer.state = "paused";
    const tp = new BufferMap("tp", (await round.allGather("tp memory", own)).flat(), devices);

    const { kvEnd, scratchStart } = at(own, 0);
    const attachment = { handles: own.map(({ handle }) => handle), kvEnd, scratchStart };
    const epServer = await start("ep", { ...settings, attachment }, tpServer);
    const [all, epChecksums] = await inspect(epServer);
    const ep = new BufferMap("ep", all, devices);
    tp.checkSlices(ep);

    const pair = new ServerPair(context, members, {
      tp: { server: tpServer, buffers: tp, checksums: tpChecksums },
      ep: { server: epServer, buffers: ep, checksums: epChecksums },
    });
    await pair.resume(round);
    pair.reserve(
      ep.pools.map(() => 0),
      [],
    );
    return pair;
  }

  get active(): EngineServer {
    return this.sides[this.layout].server;
  }

  get standby(): EngineServer {
    return this.sides[this.other].server;
  }

  private get other(): ReshardLayout {
    return this.layout === "ep" ? "tp" : "ep";
  }

  /**
   * Switches to the other layout, with the samples of `streams` and their KV. All of the unit's agents call it in one
   * round. If it fails, the buffers hold neither layout, and both servers must be stopped.
   *
   * `verify` is for the weights that the servers started with. It poisons what has moved, and checks the result.
   */
  async switch(streams: SampleStreams, round: SyncRound, verify = false): Promise<ReshardResult> {
    const { migration, config, self } = this.context;
    const [from, to] = [this.sides[this.layout], this.sides[this.other]];
    const node = this.members.findIndex(({ instance }) => instance === self.instance);
    const move = ++this.moves;
    const stopReceiving = migration.receive(move, streams);
    try {
      const own = await this.pause(streams, node, round);
      const samples = (await round.allGather("paused samples", own)).flat();
      const kv = assignSamples(samples, from.buffers, to.buffers);
      const plan = planMove(from.buffers, to.buffers, kv, verify || poisons(this.context));

      const assignments = new Map(kv.assignments.map((assignment) => [assignment.key, assignment]));
      const frontOf = ({ key }: SampleStream): number =>
        to === this.sides.ep ? 0 : (assignments.get(key)?.pool ?? node);
      for (const [front, leaving] of groupBy(streams.all, frontOf)) {
        if (front !== node) migration.send(move, at(this.members, front), leaving, streams);
      }

      await this.callInSwitch(this.sides.ep.server, "move its experts and KV", round, (control) =>
        new PluginClient(control).move(plan),
      );
      this.layout = this.other;
      if (verify) await this.verifyExperts(round);
      await this.resume(round);
      await round.allGather("switched", undefined);
      const epRanks = new Map<SampleStream, number>();
      const sourcePools = new Map(samples.map(({ key, kv }) => [key, kv?.pool ?? 0]));
      for (const stream of streams.all) {
        const { pool = 0, kv } = assignments.get(stream.key) ?? {};
        if (kv) epRanks.set(stream, to === this.sides.ep ? pool : (sourcePools.get(stream.key) ?? 0));
      }
      this.continue(streams, kv, assignments, node);
      const moved = {
        ...bytesReceived(plan, node, config.devices),
        requestsMoved: own.length,
        tokensRecomputed: sumOf(
          own,
          ({ key, computedTokens }) => computedTokens - (assignments.get(key)?.kv?.tokens ?? 0),
        ),
      };
      return { moved, epRanks };
    } finally {
      stopReceiving();
    }
  }

  /** Requests wait during a switch, so a hung rank must be noticed as soon as it is while serving. */
  private callInSwitch(
    server: EngineServer,
    what: string,
    round: SyncRound,
    work: (control: ControlApi) => Promise<void>,
  ): Promise<void> {
    return server.call(what, round, work, this.context.config.settings.stallTimeoutMs);
  }

  /** Stops the server that serves, and lists this agent's samples with their blocks. */
  private async pause(streams: SampleStreams, node: number, round: SyncRound): Promise<PausedSample[]> {
    const { server, buffers } = this.sides[this.layout];
    let aborted: Record<string, RequestBlocks>[] = [];
    streams.expectPause();
    await this.callInSwitch(server, "pause", round, async (control) => {
      await pause(control);
      aborted = await new PluginClient(control).aborted();
    });
    server.state = "paused";
    await streams.disconnect();
    return streams.all.map(({ key, generation, output, decoding }) => {
      const rank = aborted.findIndex((byKey) => key in byKey);
      const held = aborted[rank]?.[key];
      const length = generation.promptTokenIds.length + output.length;
      const kv = held && usablePart(held, length, buffers.blockTokens);
      return {
        key,
        priority: generation.priority,
        computedTokens: decoding ? length - 1 : (kv?.tokens ?? 0),
        kv: kv && { ...kv, pool: this.layout === "ep" ? rank : node },
      };
    });
  }

  private async verifyExperts(round: SyncRound): Promise<void> {
    const { server, checksums } = this.sides[this.layout];
    const found = await server.call("sum its experts", round, (control) => new PluginClient(control).checksums());
    const rank = checksums.findIndex((sums, index) => !isDeepStrictEqual(sums, found[index]));
    if (rank >= 0) throw new Error(`after a move, rank ${rank} of ${this.layout} has other experts than it had loaded`);
  }

  private async resume(round: SyncRound): Promise<void> {
    await this.callInSwitch(this.active, "resume", round, resume);
    this.active.state = "awake";
  }

  /** Sends this agent's samples to the server that serves now. */
  private continue(
    streams: SampleStreams,
    plan: KvAssignment,
    assignments: Map<string, SampleAssignment>,
    node: number,
  ): void {
    const isEp = this.layout === "ep";
    const moved = new Map<string, MovedKv>();
    for (const { key } of streams.all) {
      const { kv, pool = 0 } = assignments.get(key) ?? {};
      if (kv) moved.set(key, { ...kv, rank: isEp ? pool : 0 });
    }
    this.reserve(isEp ? plan.filledBlocks : [at(plan.filledBlocks, node)], [...moved.values()]);
    if (this.active.client) streams.reconnect(this.active.client, moved);
  }

  private reserve(blocks: number[], moved: MovedKv[]): void {
    const requests = blocks.map((_, rank) => moved.filter((kv) => kv.rank === rank).length);
    if (this.active.client) this.active.client.reservation = { move: this.moves, blocks, requests };
  }
}

/**
 * The blocks that a sample can take along. The new server computes its last token again, and the old server may have
 * been some tokens ahead of the agent.
 */
function usablePart({ blocks, tokens }: RequestBlocks, length: number, blockTokens: number): RequestBlocks | undefined {
  const usable = Math.min(tokens, length - 1);
  // A sliding window at an earlier position would need a block that the server has let go.
  if (usable === 0 || (usable < tokens && blocks.includes(0))) return undefined;
  return { blocks: blocks.slice(0, Math.ceil(usable / blockTokens)), tokens: usable };
}

function poisons({ environment }: DriverContext): boolean {
  return environment.MOESHIFT_RESHARD_POISON === "1";
}
