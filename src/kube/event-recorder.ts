import { createHash } from "node:crypto";
import type { Clock } from "../support/clock.js";
import { messageOf } from "../support/errors.js";
import type { Logger } from "../support/log.js";
import type { KubeEvent } from "./client.js";
import type { KubeObject } from "./objects.js";
import { type RestClient, resourcePath } from "./rest-client.js";

const events = { apiVersion: "v1", plural: "events" };
const mostWaiting = 1000;
const mostRemembered = 4096;
/** An event that repeats is written at most this often, with its count. */
const repeatMs = 60_000;

/** Writes Events in the background, one at a time, so that they never hold up a reconcile. */
export class EventRecorder {
  private readonly series = new Map<string, { count: number; firstMs: number; writtenMs: number }>();
  private writing = Promise.resolve();
  private waiting = 0;

  constructor(
    private readonly api: Pick<RestClient, "apply">,
    private readonly clock: Clock,
    private readonly log: Logger,
  ) {}

  record({ apiVersion, kind, metadata }: KubeObject, { type, reason, message }: KubeEvent): void {
    const { name, namespace, uid } = metadata;
    const id = createHash("sha256").update([uid, reason, message].join()).digest("hex").slice(0, 16);
    const nowMs = this.clock.now();
    const series = this.series.get(id) ?? { count: 0, firstMs: nowMs, writtenMs: Number.NEGATIVE_INFINITY };
    if (this.series.size >= mostRemembered) this.series.clear();
    this.series.set(id, series);
    series.count += 1;
    if (nowMs < series.writtenMs + repeatMs || this.waiting >= mostWaiting) return;
    series.writtenMs = nowMs;
    this.write({
      apiVersion: "v1",
      kind: "Event",
      // Kubernetes keeps the events of cluster-scoped objects in the default namespace.
      metadata: { name: `${name.slice(0, 200).replace(/[-.]+$/, "")}.${id}`, namespace: namespace ?? "default" },
      involvedObject: { apiVersion, kind, name, namespace, uid },
      source: { component: "moeshift" },
      type,
      reason,
      message: message.slice(0, 1024),
      count: series.count,
      firstTimestamp: new Date(series.firstMs),
      lastTimestamp: new Date(nowMs),
    });
  }

  /** Resolves when all that was recorded so far is written or dropped. */
  flush(): Promise<void> {
    return this.writing;
  }

  private write(event: { metadata: { name: string; namespace: string } } & Record<string, unknown>): void {
    this.waiting += 1;
    this.writing = this.writing.then(async () => {
      await this.api
        .apply(resourcePath(events, event.metadata.namespace, event.metadata.name), event)
        .catch((error) => this.log.warn({ cause: messageOf(error) }, "dropped an event"));
      this.waiting -= 1;
    });
  }
}
