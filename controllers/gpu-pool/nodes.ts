import { deviceResourceOf, type GPUPoolSpec } from "../../src/api/gpu-pool.js";
import { quantityValue } from "../../src/api/values.js";
import { hasLabels, type Node } from "../../src/kube/objects.js";

type Taint = NonNullable<Node["spec"]["taints"]>[number];

/** Why a node should not run an agent of the pool, to follow its name in a sentence. */
export function nodeFault(pool: GPUPoolSpec, node: Node | undefined): string | undefined {
  if (!node || node.metadata.deletionTimestamp) return "is gone";
  if (!hasLabels(node, pool.nodeSelector)) return "does not match the pool's nodeSelector";
  if (node.spec.unschedulable) return "is cordoned";
  if (node.status?.conditions?.some(({ type, status }) => type === "Ready" && status !== "True")) return "is not ready";
  const taint = node.spec.taints?.find((one) => one.effect !== "PreferNoSchedule" && !tolerates(pool, one));
  if (taint) return `has the taint ${taint.key}`;
  const resource = deviceResourceOf(pool);
  const devices = quantityValue(node.status?.allocatable?.[resource] ?? "0");
  return devices >= pool.devicesPerNode ? undefined : `has ${devices} ${resource}, not ${pool.devicesPerNode}`;
}

function tolerates({ tolerations = [] }: GPUPoolSpec, taint: Taint): boolean {
  return tolerations.some(
    ({ key, operator, value = "", effect }) =>
      (!effect || effect === taint.effect) &&
      (!key || key === taint.key) &&
      (operator === "Exists" || value === (taint.value ?? "")),
  );
}
