import { sleep } from "../support/clock.js";
import { withDeadline } from "../support/deadline.js";
import { messageOf } from "../support/errors.js";
import type { Load } from "./dialects/dialect.js";
import { Metrics } from "./dialects/metrics.js";
import type { EngineClient } from "./server/client.js";
import type { Host, Server } from "./server/server.js";
import type { Streams } from "./streams.js";

const pollMs = 1000;
const replyMs = 60_000;
const missesUntilDead = 3;

interface Observer {
  /** The mean gap between a sequence's tokens since the last poll. */
  stepped(stepMs: number): void;
  died(error: Error): void;
}

/** Watches the server that serves: its process, its health route, its metrics and its progress. */
export class Monitor {
  load: Load | undefined;
  private readonly stopping = new AbortController();

  constructor(
    private readonly host: Host,
    private readonly server: Server,
    private readonly streams: Streams,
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
    const { clock, site } = this.host;
    const { client, process } = this.server;
    for (let misses = 0; ; ) {
      await sleep(clock, pollMs, signal);
      if (!client) continue;
      // A rank that has lost a peer waits in a collective for ever, while the health route still says yes.
      const silentMs = this.streams.size > 0 ? clock.now() - this.streams.progressAtMs : 0;
      if (silentMs > site.settings.stallTimeoutMs)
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
    const load = this.host.dialect.load(new Metrics(await control.get("/metrics")), this.server.members.length);
    this.load = load;
    if (!before || load.gaps <= before.gaps) return;
    this.server.process.seenWell();
    this.observer.stepped((1000 * (load.gapSeconds - before.gapSeconds)) / (load.gaps - before.gaps));
  }
}
