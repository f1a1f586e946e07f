import type { Clock } from "../support/clock.js";
import { messageOf } from "../support/errors.js";
import type { Logger } from "../support/log.js";
import { ConflictError, type KubeClient, watchMapped } from "./client.js";
import { type Kind, keyString, type ObjectKey } from "./objects.js";
import { WorkQueue } from "./work-queue.js";

/** The milliseconds after which to reconcile the same key again, if at all: controller-runtime's `RequeueAfter`. */
export type Requeue = number | undefined;
export type Enqueue = (key: ObjectKey) => void;

/** The control loop of one kind. As in controller-runtime, it is given a key and reads the current state itself. */
export interface Reconciler {
  /** Every object of this kind is reconciled at the start, and whenever it changes or goes. */
  kind: Kind;
  /**
   * Starts the watches on whatever else should cause a reconcile. Returns the functions that stop them. A listener
   * on a cache that is closed along with the manager needs none, since a stopped queue takes no keys.
   */
  watches(enqueue: Enqueue): (() => void)[];
  /** If this throws, the key is retried with exponential back-off. */
  reconcile(key: ObjectKey): Promise<Requeue>;
}

export interface ManagerOptions {
  client: KubeClient;
  clock: Clock;
  log: Logger;
  onReconcile?(outcome: { controller: string; seconds: number; failed: boolean }): void;
}

export interface Manager {
  /** The length of each reconciler's work queue. */
  depth(): Record<string, number>;
  stop(): Promise<void>;
}

/** Runs each reconciler on a work queue of its own, fed by its kind's changes and by its `watches`. */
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

async function reconcile(reconciler: Reconciler, key: string, options: ManagerOptions): Promise<Requeue> {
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
