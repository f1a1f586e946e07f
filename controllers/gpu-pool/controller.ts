import { deviceResourceOf, type GPUPool } from "../../src/api/gpu-pool.js";
import type { Reconciler } from "../../src/kube/manager.js";
import { sumOf } from "../../src/support/collections.js";
import type { ControllerContext } from "../shared/context.js";
import { hashOf } from "../shared/names.js";
import { type ConditionUpdate, writeStatus } from "../shared/status.js";

/** A pool's status lists every holder, so a burst of allocations is collected for this long and written once. */
const debounceMs = 200;

/** Publishes in each pool's status how many nodes it has, and who holds them. */
export function gpuPoolReconciler(context: ControllerContext): Reconciler {
  const { client, clock, allocator } = context;
  // Operators that watch different namespaces count differently. Each writes only when its own count changes, so that
  // they do not overwrite each other for ever.
  const written = new Map<string, string>();
  return {
    kind: "GPUPool",
    watches(enqueue) {
      let cancel: (() => void) | undefined;
      const enqueueAll = (): void => {
        cancel = undefined;
        for (const { metadata } of client.list("GPUPool")) enqueue(metadata);
      };
      const debounce = (): void => {
        cancel ??= clock.after(debounceMs, enqueueAll);
      };
      allocator.on("change", debounce);
      return [() => allocator.off("change", debounce), () => cancel?.()];
    },
    async reconcile(key) {
      const pool = client.get("GPUPool", key);
      if (!pool) return void written.delete(key.name);
      const holders = allocator.holdersOf(pool);
      const freeNodes = allocator.free(pool).length;
      const nodes = freeNodes + sumOf(holders, (holder) => holder.nodes.length);
      const { devicesPerNode } = pool.spec;
      const counts = { nodes, freeNodes, devices: nodes * devicesPerNode, freeDevices: freeNodes * devicesPerNode };
      const account = hashOf([pool.metadata.uid, pool.metadata.generation, counts, holders]);
      if (account === written.get(key.name)) return undefined;
      await writeStatus<"GPUPool">(context, pool, { ...counts, holders }, [readiness(pool, nodes)]);
      written.set(key.name, account);
      return undefined;
    },
  };
}

function readiness({ spec }: GPUPool, nodes: number): ConditionUpdate {
  if (nodes > 0) return { type: "Ready", isTrue: true, reason: "NodesFound", message: "the pool has nodes" };
  const wanted = `${spec.devicesPerNode} ${deviceResourceOf(spec)}`;
  const message =
    spec.maxNodes === 0 ? "maxNodes is 0" : `no schedulable node matches the selector and tolerations with ${wanted}`;
  return { type: "Ready", isTrue: false, reason: "NoNodes", message };
}
