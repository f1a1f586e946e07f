import type { UnitStatus } from "../../src/api/moe-service.js";
import { hasEnded, podProblem } from "../pods/health.js";
import { timestamp } from "../shared/status.js";
import { agentsOf, memberOf, type Slot } from "../shared/unit-view.js";
import { following, isUp, recovering, type Situation, type Step, type UnitPlan, warning } from "./unit-plan.js";

/** Gateways continue what is left after this from their journals. */
const drainTimeoutMs = 30_000;

/** Takes down the pods that must go, after their requests have moved. Missing pods are made again elsewhere. */
export function planReplacement(unit: UnitStatus, situation: Situation): UnitPlan | undefined {
  const { view, nowMs, surplus } = situation;
  const doomed = findDoomed(unit, situation);
  if (!doomed) return replaceEnded(unit, situation);

  const { slots, why } = doomed;
  const agents = agentsOf(slots);
  const drainingSince = unit.drainingSince ?? timestamp(nowMs);
  const busy =
    slots.some(({ unheard }) => unheard && unit.target) ||
    agents.some(
      ({ phase, draining, signals }) => phase === "serving" && (!draining || signals.running + signals.waiting),
    );
  if (busy && nowMs - Date.parse(drainingSince) < drainTimeoutMs) {
    const drain: Step = { type: "send", command: { type: "drain", members: agents.map(memberOf) } };
    return { unit: { ...unit, phase: "Draining", message: why, drainingSince }, steps: [drain] };
  }
  const steps = slots.flatMap(({ pod }): Step[] => (pod ? [{ type: "deletePod", pod }] : []));
  steps.push({ type: "record", event: { type: "Normal", reason: "Drained", message: `unit ${unit.index}: ${why}` } });
  const afresh = slots.length === view.slots.length && { target: undefined, failures: undefined };
  const next: UnitStatus = { ...unit, ...afresh, phase: "Starting", message: why, drainingSince: undefined };
  return { unit: next, steps, removed: surplus };
}

function findDoomed(unit: UnitStatus, situation: Situation): { slots: Slot[]; why: string } | undefined {
  const { view, spec, surplus, mayDisrupt } = situation;
  if (surplus) return { slots: view.slots, why: "the service was scaled down" };
  const present = view.slots.filter(({ pod }) => pod && !pod.metadata.deletionTimestamp);
  if (mayDisrupt || !isUp(unit)) {
    const outdated = present.filter((slot) => situation.isOutdated(slot));
    if (outdated.length > 0) return { slots: outdated, why: "its pods are being updated" };
    const rigid = agentsOf(present).some(({ phase, capabilities }) => phase === "serving" && !capabilities.resizes);
    if (rigid && following(unit, spec).size !== unit.size) return { slots: present, why: "nodesPerUnit changed" };
    const moving = present.filter(({ node }) => situation.nodeFault(node));
    const [first] = moving;
    // With nowhere to go, a unit serves on where it is.
    if (first && situation.freeNodes().length >= moving.length) {
      return { slots: moving, why: `node ${first.node} ${situation.nodeFault(first.node)}` };
    }
  }
  // An agent never stops draining, even if the reason has passed.
  const draining = present.filter(({ agent }) => agent?.draining);
  return draining.length > 0 ? { slots: draining, why: "an agent is shutting down" } : undefined;
}

/** The kubelet restarts a container that crashes, but not a pod that it has evicted or rejected. */
function replaceEnded(unit: UnitStatus, { view, nowMs }: Situation): UnitPlan | undefined {
  const pods = view.slots.flatMap(({ pod }) => (pod && hasEnded(pod) && !pod.metadata.deletionTimestamp ? pod : []));
  const next = pods.length > 0 && recovering(unit, nowMs);
  if (!next) return undefined;
  const steps = pods.flatMap((pod): Step[] => [
    warning("PodReplaced", podProblem(pod) ?? `pod ${pod.metadata.name} ended`),
    { type: "deletePod", pod },
  ]);
  return { unit: next, steps };
}
