import type { EngineListener } from "../protocol/engine.js";
import { type Generation, outputNeeded } from "../protocol/generation.js";
import type { Arrangement, Layout } from "../protocol/unit.js";
import { objectionTo } from "./abilities.js";
import type { Experience } from "./experience.js";
import { Monitor } from "./monitor.js";
import type { Host, Server } from "./server/server.js";
import { copiesInStep } from "./servers.js";
import { type Work, workOf } from "./signals.js";
import { Streams } from "./streams.js";

/** Each takes a socket, and a host has some 28,000 ports to dial from. */
const maxStreams = 16_384;
/** Gateways replay what they hold within this time of a server's opening. */
const replayWindowMs = 5000;

interface Serving {
  arrangement: Arrangement;
  server: Server;
  monitor: Monitor;
  sinceMs: number;
}

/** Takes the gateways' work to whichever server is serving. */
export class Desk {
  readonly streams: Streams;
  serving: Serving | undefined;

  constructor(
    private readonly host: Host,
    private readonly experience: Experience,
    private readonly listener: EngineListener,
  ) {
    this.streams = new Streams({ listener, clock: host.clock, log: host.log, resumed: (ms) => this.resumed(ms) });
  }

  get work(): Work {
    return workOf(this.streams.all, this.serving?.monitor.load, this.serving?.server.capacity.kvTokens ?? 0);
  }

  open(arrangement: Arrangement, server: Server, died: (error: Error) => void): void {
    const monitor = new Monitor(this.host, server, this.streams, { stepped: (stepMs) => this.stepped(stepMs), died });
    this.serving = { arrangement, server, monitor, sinceMs: this.host.clock.now() };
  }

  /** Takes no more work, and keeps the samples that it has. */
  suspend(): void {
    this.serving?.monitor.stop();
    this.serving = undefined;
  }

  /** Drops whatever has not been handed back. */
  close(): void {
    this.suspend();
    this.streams.dropAll();
  }

  /** A replay cannot shorten a request, so one that `layout` has no room for would break off. */
  assertFits(layout: Layout, roomTokens = Number.POSITIVE_INFINITY): void {
    for (const { generation, output } of this.streams.all) {
      const tokens = generation.promptTokenIds.length + outputNeeded(generation, output.length);
      if (tokens > roomTokens) throw new Error(`a request needs ${tokens} tokens, and ${layout} holds ${roomTokens}`);
    }
  }

  submit(generation: Generation): void {
    const { id, sampling } = generation;
    const objection = objectionTo(sampling, this.host.dialect, this.host.site);
    const server = this.serving?.server;
    if (objection) this.listener.refused([{ id, retry: false, message: objection }]);
    else if (server?.client && this.streams.size < maxStreams) this.streams.start(generation, server.client);
    else this.listener.refused([{ id, retry: true, message: "the engine takes no more requests now" }]);
  }

  private stepped(stepMs: number): void {
    const { running, contextTokens } = this.work;
    if (!this.serving || running === 0) return;
    const { arrangement, server } = this.serving;
    const grid = { layout: arrangement.layout, nodes: arrangement.members.length };
    this.experience.timings.decoded(grid, running * copiesInStep(server, grid.nodes), contextTokens / running, stepMs);
  }

  /** The last of the replayed samples to go on ends the pause. */
  private resumed(ms: number): void {
    if (!this.serving || this.host.clock.now() - ms > this.serving.sinceMs + replayWindowMs) return;
    this.experience.took("resume", this.serving.arrangement.layout, ms);
  }
}
