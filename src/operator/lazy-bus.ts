import type { Bus } from "../protocol/bus.js";
import type { Subject } from "../protocol/subjects.js";
import { sleep, systemClock } from "../support/clock.js";
import { messageOf } from "../support/errors.js";
import type { Logger } from "../support/log.js";

interface Subscription {
  start(bus: Bus): () => void;
  stop?: () => void;
}

/** Connects in the background and counts as disconnected until then, so that pods are managed while NATS is down. */
export class LazyBus implements Bus {
  private bus?: Bus;
  private readonly subscriptions = new Set<Subscription>();
  private readonly closed = new AbortController();

  constructor(connect: () => Promise<Bus>, log: Logger) {
    void this.keepTrying(connect, log);
  }

  get connected(): boolean {
    return this.bus?.connected ?? false;
  }

  publish<Message>(subject: Subject<Message>, message: NoInfer<Message>): void {
    this.bus?.publish(subject, message);
  }

  subscribe<Message>(subject: Subject<Message>, handle: (message: Message) => void): () => void {
    const subscription: Subscription = { start: (bus) => bus.subscribe(subject, handle) };
    if (this.bus) return subscription.start(this.bus);
    this.subscriptions.add(subscription);
    return () => {
      this.subscriptions.delete(subscription);
      subscription.stop?.();
    };
  }

  async flush(): Promise<void> {
    if (!this.bus) throw new Error("NATS has not been reached yet");
    await this.bus.flush();
  }

  async close(): Promise<void> {
    this.closed.abort();
    await this.bus?.close();
  }

  private async keepTrying(connect: () => Promise<Bus>, log: Logger): Promise<void> {
    const { signal } = this.closed;
    while (!this.bus && !signal.aborted) {
      try {
        this.bus = await connect();
        for (const subscription of this.subscriptions) subscription.stop = subscription.start(this.bus);
        log.info("connected to NATS");
      } catch (error) {
        log.warn({ cause: messageOf(error) }, "not yet connected to NATS");
        await sleep(systemClock, 2000, signal).catch(() => {});
      }
    }
    if (signal.aborted) await this.bus?.close();
  }
}
