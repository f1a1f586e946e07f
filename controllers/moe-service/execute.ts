import type { GPUPool } from "../../src/api/gpu-pool.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { isOwnedBy } from "../../src/kube/objects.js";
import { nodeFault } from "../gpu-pool/nodes.js";
import { switchDraft } from "../layout-switch/draft.js";
import { agentPod } from "../pods/agent.js";
import type { Context } from "../shared/context.js";
import { withControls } from "../shared/control-line.js";
import { agentName, labels } from "../shared/names.js";
import type { UnitPlan } from "./unit-plan.js";

export async function executeSteps(context: Context, service: MoEService, plans: UnitPlan[]): Promise<void> {
  const { cluster, reports } = context;
  const controls = cluster.get("MoEService", service.metadata)?.status?.controls;
  reports.controlsOf(service.metadata)?.tell(controls);
  for (const { unit, steps } of plans) {
    for (const step of steps) {
      if (step.type === "send") reports.of(service.metadata)?.send(unit.index, withControls(step.command, controls));
      else if (step.type === "record") cluster.record(service, step.event);
      else if (step.type === "deletePod") await cluster.delete(step.pod);
      else await cluster.create(switchDraft(service, step.wish));
    }
  }
}

/** Gives every node in the stored status its agent pod, and deletes all others. */
export async function syncAgentPods(context: Context, service: MoEService, pool: GPUPool): Promise<void> {
  const { cluster, platform, pods } = context;
  const places = new Map(
    (service.status?.units ?? []).flatMap(({ index: unit, nodes, spareNodes = [] }) =>
      [...nodes.entries(), ...spareNodes.entries()].map(
        ([slot, node]) => [agentName(service.metadata, unit, slot, node), { unit, slot, node }] as const,
      ),
    ),
  );
  for (const pod of pods.of(service.metadata)) {
    const { name, deletionTimestamp, labels: podLabels } = pod.metadata;
    if (podLabels?.[labels.component] !== "agent") continue;
    const wanted = places.delete(name) && isOwnedBy(pod, service);
    if (!wanted && !deletionTimestamp) await cluster.delete(pod);
  }
  for (const place of places.values()) {
    const fault = nodeFault(pool.spec, cluster.get("Node", { name: place.node }));
    if (!fault) await cluster.create(agentPod(platform, service, pool, place));
  }
}
