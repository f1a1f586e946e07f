import type { EngineListener } from "../../protocol/engine.js";
import { type GenerationRequest, outputNeeded } from "../../protocol/generation.js";
import type { EngineSignals } from "../../protocol/reports.js";
import type { Arrangement, Layout } from "../../protocol/unit.js";
import { sumOf } from "../../support/collections.js";
import type { ServerLoad } from "./adapters/adapter.js";
import { samplingObstacle } from "./capabilities.js";
import { HealthMonitor } from "./server/health.js";
import type { DriverContext, EngineServer } from "./server/server.js";
import { copiesInStep } from "./server-manager.js";
import type { EngineStats } from "./stats.js";
import { type SampleStream, SampleStreams } from "./streams.js";

/** Each takes a socket, and a host has some 28,000 ports to dial from. */
const maxStreams = 16_384;
/** Gateways replay what they hold within this time of a server's opening. */
const replayWindowMs = 5000;

interface Serving {
  arrangement: Arrangement;
  server: EngineServer;
  monitor: HealthMonitor;
  sinceMs: number;
}

/** Takes the gateways' work to whichever server is serving. */
export class RequestForwarder {
  readonly streams: SampleStreams;
  serving: Serving | undefined;

  constructor(
    private readonly host: DriverContext,
    private readonly experience: EngineStats,
    private readonly listener: EngineListener,
  ) {
    this.streams = new SampleStreams({ listener, clock: host.clock, log: host.log, resumed: (ms) => this.resumed(ms) });
  }

  get work(): RequestLoad {
    return requestLoad(this.streams.all, this.serving?.monitor.load, this.serving?.server.capacity.kvTokens ?? 0);
  }

  open(arrangement: Arrangement, server: EngineServer, died: (error: Error) => void): void {
    const monitor = new HealthMonitor(this.host, server, this.streams, {
      stepped: (stepMs) => this.stepped(stepMs),
      died,
    });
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

  submit(generation: GenerationRequest): void {
    const { id, sampling } = generation;
    const objection = samplingObstacle(sampling, this.host.adapter, this.host.config);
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
    this.experience.record("resume", this.serving.arrangement.layout, ms);
  }
}

export type RequestLoad = Omit<EngineSignals, "kvTokenCapacity" | "steps" | "switches">;

/** An engine's gauges lag, so the count of sequences is the driver's own, and the gauges say how it divides. */
export function requestLoad(streams: SampleStream[], load: ServerLoad | undefined, kvTokens: number): RequestLoad {
  const lengthOf = ({ generation, output }: SampleStream): number => generation.promptTokenIds.length + output.length;
  const waiting = Math.min(streams.length, Math.round(load?.waiting ?? 0));
  const running = streams.length - waiting;
  const unprefilled = new Map(
    streams.filter(({ decoding }) => !decoding).map((one) => [one.generation.id, lengthOf(one)]),
  );
  return {
    running,
    waiting,
    contextTokens: Math.round((sumOf(streams, lengthOf) * running) / Math.max(1, streams.length)),
    generatedTokens: sumOf(streams, ({ output }) => output.length),
    budgetTokens: sumOf(streams, ({ generation, output }) => generation.sampling.maxTokens - output.length),
    prefillTokens: sumOf(unprefilled.values(), (tokens) => tokens),
    kvTokensUsed: streams.length > 0 ? Math.round((load?.kvFraction ?? 0) * kvTokens) : 0,
  };
}
