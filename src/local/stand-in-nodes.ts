import { deviceResourceOf } from "../api/gpu-pool.js";
import { group } from "../api/meta.js";
import type { Draft } from "../kube/objects.js";
import { range } from "../support/collections.js";
import type { MemoryCluster } from "./memory-cluster.js";

/** Nodes cost nothing here until a service takes them. */
const nodesWithoutLimit = 16;

/** Stores a pool together with nodes that match it and no other. */
export async function createPool(cluster: MemoryCluster, pool: Draft<"GPUPool">): Promise<void> {
  const { name } = pool.metadata;
  const labels = { ...pool.spec.nodeSelector, [`${group}/pool`]: name };
  const allocatable = { [deviceResourceOf(pool.spec)]: String(pool.spec.devicesPerNode) };
  for (const index of range(pool.spec.maxNodes ?? nodesWithoutLimit)) {
    const metadata = { name: `${name}-${index}`, labels };
    const node = await cluster.create<"Node">({ apiVersion: "v1", kind: "Node", metadata, spec: {} });
    await cluster.updateStatus<"Node">({ ...node, status: { allocatable } });
  }
  await cluster.create<"GPUPool">({ ...pool, spec: { ...pool.spec, nodeSelector: labels } });
}
