import { isDeepStrictEqual } from "node:util";
import type { Arrangement, Layout } from "../protocol/unit.js";
import { InputError, messageOf } from "../support/errors.js";
import { layoutObstacle } from "./abilities.js";
import type { Checkpoint } from "./checkpoint.js";
import type { Experience } from "./experience.js";
import { PeerLost, type Round } from "./rounds.js";
import { probeContextTokens, probeStepMs } from "./server/probe.js";
import { type Host, Server } from "./server/server.js";

const probeBatches = [1, 4, 16, 64, 256];
const largestCpuBatch = 16;

/** The servers on this node's devices: at most one that is awake, and one that sleeps. */
export class Servers {
  /** Whether servers are started so that they can sleep. */
  sleeps = false;
  /** This node's share of the KV cache, in each layout that has run. */
  readonly kvTokens: Partial<Record<Layout, number>> = {};
  /** The longest sequence, in each layout that has run. */
  readonly sequenceTokens: Partial<Record<Layout, number>> = {};
  private readonly running = new Map<Layout, Server>();

  constructor(
    private readonly host: Host,
    private readonly experience: Experience,
    /** What a server must hold before it serves. */
    public weights: Checkpoint,
  ) {}

  get isEmpty(): boolean {
    return this.alive().length === 0;
  }

  get asleep(): Layout | undefined {
    return this.alive().find(({ state }) => state === "asleep")?.layout;
  }

  /** Has `to` serve on devices that no other layout is awake on: by waking it if it is there, or else from cold. */
  async occupy(to: Arrangement, round: Round): Promise<Server> {
    const obstacle = layoutObstacle(this.host.dialect, this.host.site, to.layout);
    if (obstacle) throw new InputError(obstacle);
    const server = (await this.reuse(to, round)) ?? (await this.start(to, round));
    this.kvTokens[to.layout] = server.capacity.kvTokens / server.members.length;
    if (server.client) this.sequenceTokens[to.layout] = server.capacity.maxSequenceTokens;
    this.experience.served(to.layout);
    return server;
  }

  /** Runs `work`. If it fails, what it started of `layout` is stopped, and the policy is told to keep off that. */
  async attempt<T>(layout: Layout, signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      if (!signal.aborted && !(error instanceof PeerLost)) this.experience.failed(layout, messageOf(error));
      await this.stop((server) => server.layout === layout && server.state !== "asleep");
      throw error;
    }
  }

  /** Times decode steps at several batch sizes, so that the policy can compare the layouts before any traffic. */
  async probe(server: Server, { layout, members }: Arrangement, round: Round): Promise<void> {
    const { site, clock } = this.host;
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

  sleep(server: Server, round: Round): Promise<void> {
    return this.experience.time("sleep", server.layout, () => server.sleep(round));
  }

  async stop(doomed: (server: Server) => boolean = () => true): Promise<void> {
    const stop = async (server: Server): Promise<void> => {
      server.state = "changing";
      await server.process.stop();
      if (this.running.get(server.layout) === server) this.running.delete(server.layout);
    };
    await Promise.all([...this.running.values()].filter(doomed).map(stop));
  }

  private alive(): Server[] {
    return [...this.running.values()].filter(({ process, state }) => !process.ended.aborted && state !== "changing");
  }

  /** A server that spans nodes is of use only if all of them still have it, in one state. */
  private async reuse(to: Arrangement, round: Round): Promise<Server | undefined> {
    const members = Server.membersOf(this.host, to);
    const server = this.alive().find((one) => one.layout === to.layout && isDeepStrictEqual(one.members, members));
    const states = await round.meet(`${to.layout} state`, server?.state, members);
    if (!server || states.some((state) => state !== server.state)) return undefined;
    const rouse = (): Promise<void> => server.rouse(this.weights, round);
    await (server.state === "asleep" ? this.experience.time("wake", to.layout, rouse) : rouse());
    return server;
  }

  private async start(to: Arrangement, round: Round): Promise<Server> {
    await this.stop(({ layout }) => layout === to.layout);
    return this.experience.time("start", to.layout, async () => {
      const server = await Server.spawn(this.host, to, this.weights, this.sleeps, round);
      this.running.set(to.layout, server);
      await server.ready(round);
      return server;
    });
  }
}

/** Outside `tp` the policy counts a batch over the whole unit, even where each node runs a server of its own. */
export function copiesInStep({ layout, members }: Server, nodes: number): number {
  return layout === "tp" ? 1 : nodes / members.length;
}
