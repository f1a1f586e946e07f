import type { Bus } from "../../src/protocol/bus.js";
import type { Subject } from "../../src/protocol/subjects.js";

/** A bus inside one process, which can lose messages on request. */
export class MemoryBus implements Bus {
  connected = true;
  /** Messages for which this returns true are never delivered. */
  loses: (subject: string, message: unknown) => boolean = () => false;
  private readonly subscriptions = new Set<{ pattern: RegExp; handle: (message: never) => void }>();

  publish<Message>(subject: Subject<Message>, message: Message) {
    if (!this.connected || this.loses(subject, message)) return;
    const text = JSON.stringify(message);
    queueMicrotask(() => {
      for (const { pattern, handle } of this.subscriptions) {
        if (pattern.test(subject)) handle(JSON.parse(text) as never);
      }
    });
  }

  subscribe<Message>(subject: Subject<Message>, handle: (message: Message) => void) {
    const source = subject.replaceAll(".", "\\.").replaceAll("*", "[^.]+").replace(/>$/, ".+");
    const subscription = { pattern: new RegExp(`^${source}$`), handle };
    this.subscriptions.add(subscription);
    return () => void this.subscriptions.delete(subscription);
  }

  async flush() {
    await new Promise(setImmediate);
  }

  async close() {
    this.subscriptions.clear();
  }
}
