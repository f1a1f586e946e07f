import type { Clock } from "../support/clock.js";
import { messageOf } from "../support/errors.js";
import type { Logger } from "../support/log.js";
import { ConflictError, type KubeClient, watchMapped } from "./client.js";
import { type Kind, keyString, type ObjectKey } from "./objects.js";
import { WorkQueue } from "./work-queue.js";

export type Enqueue = (key: ObjectKey) => void;

export interface Reconciler {
  /** Every object of this kind is reconciled at the start, and whenever it changes or goes. */
  kind: Kind;
  /** Sets up what else calls for a reconcile. Returns the functions that undo it. */
  watches(enqueue: Enqueue): (() => void)[];
  /** Answers with the milliseconds until it wants to look again, if it does. If it throws, it is retried. */
  reconcile(key: ObjectKey): Promise<number | undefined>;
}

export interface ManagerOptions {
  client: KubeClient;
  clock: Clock;
  log: Logger;
  onReconcile?(outcome: { controller: string; seconds: number; failed: boolean }): void;
}

export interface Manager {
  /** Keys that wait, by controller. */
  depth(): Record<string, number>;
  stop(): Promise<void>;
}

export function startManager(reconcilers: Reconciler[], options: ManagerOptions): Manager {
  const { client, clock } = options;
  const running = reconcilers.map((reconciler) => {
    const queue = new WorkQueue((key) => reconcile(reconciler, key, options), clock);
    const enqueue = (key: ObjectKey): void => queue.add(keyString(key));
    const unwatch = watchMapped(client, reconciler.kind, ({ metadata }) => metadata, enqueue);
    for (const { metadata } of client.list(reconciler.kind)) enqueue(metadata);
    return { kind: reconciler.kind, queue, cleanups: [unwatch, ...reconciler.watches(enqueue)] };
  });
  return {
    depth: () => Object.fromEntries(running.map(({ kind, queue }) => [kind, queue.depth])),
    async stop(): Promise<void> {
      for (const cleanup of running.flatMap(({ cleanups }) => cleanups)) cleanup();
      await Promise.all(running.map(({ queue }) => queue.stop()));
    },
  };
}

async function reconcile(reconciler: Reconciler, key: string, options: ManagerOptions): Promise<number | undefined> {
  const { clock, log, onReconcile } = options;
  const slash = key.indexOf("/");
  const startedMs = clock.now();
  let failed = false;
  try {
    return await reconciler.reconcile({
      namespace: slash < 0 ? undefined : key.slice(0, slash),
      name: key.slice(slash + 1),
    });
  } catch (error) {
    failed = !(error instanceof ConflictError);
    log[failed ? "warn" : "debug"]({ controller: reconciler.kind, key }, messageOf(error));
    throw error;
  } finally {
    onReconcile?.({ controller: reconciler.kind, seconds: (clock.now() - startedMs) / 1000, failed });
  }
}
