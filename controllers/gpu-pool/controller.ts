import { deviceResourceOf, type GPUPool } from "../../src/api/gpu-pool.js";
import type { Reconciler } from "../../src/kube/manager.js";
import { sumOf } from "../../src/support/collections.js";
import type { ControllerContext } from "../shared/context.js";
import { hashOf } from "../shared/names.js";
import { type ConditionUpdate, writeStatus } from "../shared/status.js";

/** A pool's status lists every holder, so a burst of claims is written once. */
const gatherMs = 200;

export function gpuPoolReconciler(context: ControllerContext): Reconciler {
  const { cluster, clock, ledger } = context;
  // An operator that watches another namespace counts differently. Answering only our own changes avoids a duel.
  const written = new Map<string, string>();
  return {
    kind: "GPUPool",
    watches(wake) {
      let cancel: (() => void) | undefined;
      const wakeAll = (): void => {
        cancel = undefined;
        for (const { metadata } of cluster.list("GPUPool")) wake(metadata);
      };
      const unlisten = ledger.onChange(() => {
        cancel ??= clock.after(gatherMs, wakeAll);
      });
      return [unlisten, () => cancel?.()];
    },
    async reconcile(key) {
      const pool = cluster.get("GPUPool", key);
      if (!pool) return void written.delete(key.name);
      const holders = ledger.holdersOf(pool);
      const freeNodes = ledger.free(pool).length;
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
  if (nodes > 0) return { type: "Ready", holds: true, reason: "NodesFound", message: "the pool has nodes" };
  const wanted = `${spec.devicesPerNode} ${deviceResourceOf(spec)}`;
  const message =
    spec.maxNodes === 0 ? "maxNodes is 0" : `no schedulable node matches the selector and tolerations with ${wanted}`;
  return { type: "Ready", holds: false, reason: "NoNodes", message };
}
