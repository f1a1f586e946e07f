import { type EngineListener, RolledBack } from "../../protocol/engine.js";
import { type GenerationRequest, outputNeeded } from "../../protocol/generation.js";
import type { EngineSignals } from "../../protocol/reports.js";
import type { Arrangement, Layout } from "../../protocol/unit.js";
import { sumOf } from "../../support/collections.js";
import { messageOf } from "../../support/errors.js";
import type { ServerLoad } from "./adapters/adapter.js";
import { samplingObstacle } from "./capabilities.js";
import { HealthMonitor } from "./server/health.js";
import type { DriverContext, EngineServer } from "./server/server.js";
import { copiesInStep, type ServerManager } from "./server-manager.js";
import type { EngineStats } from "./stats.js";
import { type SampleStream, SampleStreams } from "./streams.js";
import type { SyncRound, SyncRounds } from "./sync-rounds.js";

/** Each stream takes a socket, and a host has about 28,000 ephemeral ports. */
const maxStreams = 16_384;
/** After a switch, gateways send their samples again within this time. */
const replayWindowMs = 5000;

interface Serving {
  arrangement: Arrangement;
  server: EngineServer;
  monitor: HealthMonitor;
  sinceMs: number;
}

/** What a driver's start-up, switches and updates work with. */
export interface DriverParts {
  context: DriverContext;
  rounds: SyncRounds;
  servers: ServerManager;
  stats: EngineStats;
}

/** Forwards requests to the vLLM or SGLang process that is awake, and watches that process. */
export class RequestForwarder {
  readonly streams: SampleStreams;
  serving: Serving | undefined;
  /** These outlast `serving`, because gateways must know what to accept during a switch too. */
  limits = { maxSequenceTokens: 0, fronts: 1 };

  constructor(
    private readonly parts: DriverParts,
    private readonly listener: EngineListener,
  ) {
    const { clock, log } = parts.context;
    this.streams = new SampleStreams({ listener, clock, log, resumed: (ms) => this.resumed(ms) });
  }

  get load(): RequestLoad {
    return requestLoad(this.streams.all, this.serving?.monitor.load, this.serving?.server.capacity.kvTokens ?? 0);
  }

  /** Sends requests to `server` from now on. If it dies, the agent is told. */
  open(arrangement: Arrangement, server: EngineServer): void {
    const { context, servers } = this.parts;
    const died = (error: Error): void => {
      this.close();
      servers.stopInBackground((one) => one === server);
      this.listener.failed(error);
    };
    const monitor = new HealthMonitor(context, server, this.streams, {
      stepped: (stepMs) => this.stepped(stepMs),
      died,
    });
    this.serving = { arrangement, server, monitor, sinceMs: context.clock.now() };
    this.limits = {
      maxSequenceTokens: server.capacity.maxSequenceTokens,
      fronts: server.client ? server.members.length : 0,
    };
  }

  /**
   * Serves `from` again after a switch or an update has failed with `error`, and then throws `RolledBack`. Nodes that
   * run a server of their own do not wait for the others, one of which may be gone.
   */
  async rollBack(
    error: unknown,
    roundName: string,
    from: Arrangement,
    signal: AbortSignal,
    first?: () => void,
  ): Promise<never> {
    const { rounds, servers } = this.parts;
    signal.throwIfAborted();
    try {
      first?.();
      const restore = (round: SyncRound): Promise<EngineServer> => servers.bringUp(from, round);
      this.open(from, await rounds.run(`${roundName} restore`, servers.membersOf(from), signal, restore));
    } catch (second) {
      throw new Error(`${messageOf(error)}\nThe way back failed too: ${messageOf(second)}`);
    }
    throw new RolledBack(messageOf(error));
  }

  /** Takes no more requests, but keeps the running samples, for `reshard` to move. */
  suspend(): void {
    this.serving?.monitor.stop();
    this.serving = undefined;
  }

  /** Takes no more requests, and drops the samples that have not been handed back to their gateways. */
  close(): void {
    this.suspend();
    this.streams.dropAll();
  }

  /** Throws if a running request is longer than `layout` can hold, since the switch would break it off. */
  assertFits(layout: Layout, roomTokens = Number.POSITIVE_INFINITY): void {
    for (const { generation, output } of this.streams.all) {
      const tokens = generation.promptTokenIds.length + outputNeeded(generation, output.length);
      if (tokens > roomTokens) throw new Error(`a request needs ${tokens} tokens, and ${layout} holds ${roomTokens}`);
    }
  }

  submit(generation: GenerationRequest): void {
    const { id, sampling } = generation;
    const obstacle = samplingObstacle(sampling, this.parts.context.adapter, this.parts.context.config);
    const server = this.serving?.server;
    if (obstacle) this.listener.refused([{ id, retry: false, message: obstacle }]);
    else if (server?.client && this.streams.size < maxStreams) this.streams.start(generation, server.client);
    else this.listener.refused([{ id, retry: true, message: "the engine takes no more requests now" }]);
  }

  private stepped(stepMs: number): void {
    const { running, contextTokens } = this.load;
    if (!this.serving || running === 0) return;
    const { arrangement, server } = this.serving;
    const parallel = { layout: arrangement.layout, nodes: arrangement.members.length };
    this.parts.stats.timings.decoded(
      parallel,
      running * copiesInStep(server, parallel.nodes),
      contextTokens / running,
      stepMs,
    );
  }

  /** Records the wait for a replayed sample's next token. The last of them marks the end of the switch's pause. */
  private resumed(ms: number): void {
    if (!this.serving || this.parts.context.clock.now() - ms > this.serving.sinceMs + replayWindowMs) return;
    this.parts.stats.record("resume", this.serving.arrangement.layout, ms);
  }
}

type RequestLoad = Omit<EngineSignals, "kvTokenCapacity" | "steps" | "switches">;

/** An engine's gauges lag, so the driver counts the sequences itself, and uses the gauges to tell how many wait. */
function requestLoad(streams: SampleStream[], load: ServerLoad | undefined, kvTokens: number): RequestLoad {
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
