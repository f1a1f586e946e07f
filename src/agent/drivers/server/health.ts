import { withDeadline } from "../../../support/async.js";
import { sleep } from "../../../support/clock.js";
import { messageOf } from "../../../support/errors.js";
import type { ServerLoad } from "../adapters/adapter.js";
import { PrometheusPage } from "../adapters/prometheus.js";
import type { SampleStreams } from "../streams.js";
import type { EngineClient } from "./client.js";
import type { DriverContext, EngineServer } from "./server.js";

const pollMs = 1000;
const replyMs = 60_000;
const missesUntilDead = 3;

interface Observer {
  /** The mean gap between a sequence's tokens since the last poll. */
  stepped(stepMs: number): void;
  died(error: Error): void;
}

/** Watches the server that serves: its process, its health route, its metrics and its progress. */
export class HealthMonitor {
  load: ServerLoad | undefined;
  private readonly stopping = new AbortController();

  constructor(
    private readonly context: DriverContext,
    private readonly server: EngineServer,
    private readonly streams: SampleStreams,
    private readonly observer: Observer,
  ) {
    const signal = AbortSignal.any([this.stopping.signal, server.ended]);
    this.watch(signal).catch((error: Error) => {
      if (!this.stopping.signal.aborted) observer.died(error);
    });
  }

  stop(): void {
    this.stopping.abort();
  }

  private async watch(signal: AbortSignal): Promise<void> {
    const { clock, config } = this.context;
    const { client, process } = this.server;
    for (let misses = 0; ; ) {
      await sleep(clock, pollMs, signal);
      if (!client) continue;
      // A rank that has lost a peer hangs in a collective, while the health route still answers 200.
      const silentMs = this.streams.size > 0 ? clock.now() - this.streams.progressAtMs : 0;
      if (silentMs > config.settings.stallTimeoutMs)
        throw new Error(process.explain(`made no token for ${Math.round(silentMs / 1000)} s`));
      try {
        await withDeadline(this.poll(client, signal), replyMs, "its reply", clock);
        misses = 0;
      } catch (error) {
        signal.throwIfAborted();
        if (++misses >= missesUntilDead) throw new Error(process.explain(`is unhealthy: ${messageOf(error)}`));
      }
    }
  }

  private async poll(client: EngineClient, signal: AbortSignal): Promise<void> {
    const control = client.control(signal);
    await control.get("/health");
    const before = this.load;
    const load = this.context.adapter.readLoad(
      new PrometheusPage(await control.get("/metrics")),
      this.server.members.length,
    );
    this.load = load;
    if (!before || load.gaps <= before.gaps) return;
    this.server.process.markHealthy();
    this.observer.stepped((1000 * (load.gapSeconds - before.gapSeconds)) / (load.gaps - before.gaps));
  }
}
