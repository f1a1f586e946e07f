import { isPodReady, ownedBy } from "../kube/objects.js";
import type { MemoryCluster } from "./memory-cluster.js";

/** Runs each Deployment as one pod of the same name, since replicas could not share its port. */
export function runDeployments(cluster: MemoryCluster): void {
  cluster.watch("Deployment", (current, previous) => {
    if (!current || current.metadata.generation === previous?.metadata.generation) return;
    const { name, namespace } = current.metadata;
    const { metadata, spec } = current.spec.template;
    const old = cluster.get("Pod", current.metadata);
    if (old) void cluster.delete(old);
    const ownerReferences = ownedBy(current);
    void cluster.apply({
      apiVersion: "v1",
      kind: "Pod",
      metadata: { ...metadata, name, namespace, ownerReferences },
      spec,
    });
  });
  cluster.watch("Pod", (pod) => {
    const deployment = pod && cluster.get("Deployment", pod.metadata);
    if (!pod || !deployment) return;
    const observedGeneration = deployment.metadata.generation;
    const status = { observedGeneration, replicas: 1, updatedReplicas: 1, readyReplicas: Number(isPodReady(pod)) };
    void cluster.updateStatus<"Deployment">({ ...deployment, status });
  });
}
