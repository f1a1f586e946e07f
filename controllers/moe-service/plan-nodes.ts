import type { UnitStatus } from "../../src/api/moe-service.js";
import { hasEnded, podProblem, schedulingFailure } from "../../src/kube/pod-status.js";
import { agentsOf, memberOf, type Slot } from "../shared/observed-unit.js";
import { timestamp } from "../shared/status.js";
import {
  following,
  isUp,
  recovering,
  type UnitAction,
  type UnitPlan,
  type UnitPlanInput,
  warning,
} from "./unit-plan.js";

/** Long enough for a former holder's pods to have left the node. */
const schedulingPatienceMs = 90_000;

/** Takes and gives back nodes. A unit that serves nothing holds all of its nodes or none. */
export function planNodes(stored: UnitStatus, situation: UnitPlanInput): UnitPlan | undefined {
  const { spec, view } = situation;
  const agents = agentsOf(view.slots);
  if (stored.target && view.slots.some(({ unheard }) => unheard)) return undefined;
  if (agents.some((agent) => agent.switch?.phase === "committing")) return undefined;

  const idle = !agents.some(({ phase }) => phase === "serving" || phase === "loading");
  const unit = idle ? following(stored, spec) : stored;
  const wanted = idle ? unit.size : Math.max(unit.size, view.queue[0]?.spec.nodes ?? 0);
  const isKept = (node: string, slot: number): boolean => {
    const { agent, unheard } = view.slots[slot] ?? {};
    return agent !== undefined || unheard === true || !situation.nodeFault(node);
  };
  const kept = Array.from({ length: wanted }, (_, slot) => {
    const node = unit.nodes[slot];
    return node !== undefined && isKept(node, slot) ? node : undefined;
  });
  const missing = kept.filter((node) => node === undefined).length;
  if (missing === 0 && wanted === unit.nodes.length) {
    return unit.size === stored.size ? leaveCrowdedNode(stored, situation) : { unit, steps: [] };
  }

  const free = missing > 0 ? [...situation.freeNodes()] : [];
  if (free.length >= missing) {
    const nodes = kept.flatMap((node) => node ?? free.shift() ?? []);
    return { unit: idle ? { ...unit, nodes, phase: "Starting", message: undefined } : { ...unit, nodes }, steps: [] };
  }
  if (!idle) return undefined;
  const message = `it needs ${wanted} of pool ${spec.pool}'s nodes, and ${free.length + wanted - missing} can be had`;
  return { unit: { ...unit, phase: "Pending", nodes: [], target: undefined, message }, steps: [] };
}

/** The ledger knows only our own pods. When others fill a node, the unit tries the free nodes in turn. */
function leaveCrowdedNode(unit: UnitStatus, { view, nowMs, freeNodes }: UnitPlanInput): UnitPlan | undefined {
  const stuck = view.slots.find(
    ({ pod }) =>
      pod && schedulingFailure(pod) && nowMs - Date.parse(pod.metadata.creationTimestamp) > schedulingPatienceMs,
  );
  if (!stuck) return undefined;
  const free = freeNodes();
  const next = free.find((node) => node > stuck.node) ?? free[0];
  if (!next) return undefined;
  const message = `unit ${unit.index}: its pod does not fit on ${stuck.node}, so it tries ${next}`;
  return { unit: { ...unit, nodes: unit.nodes.with(stuck.index, next) }, steps: [warning("NodeChanged", message)] };
}

/** Gateways continue what is left after this from their journals. */
const drainTimeoutMs = 30_000;

/** Takes down the pods that must go, after their requests have moved. Missing pods are made again elsewhere. */
export function planReplacement(unit: UnitStatus, situation: UnitPlanInput): UnitPlan | undefined {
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
    const drain: UnitAction = { type: "send", command: { type: "drain", members: agents.map(memberOf) } };
    return { unit: { ...unit, phase: "Draining", message: why, drainingSince }, steps: [drain] };
  }
  const steps = slots.flatMap(({ pod }): UnitAction[] => (pod ? [{ type: "deletePod", pod }] : []));
  steps.push({ type: "record", event: { type: "Normal", reason: "Drained", message: `unit ${unit.index}: ${why}` } });
  const afresh = slots.length === view.slots.length && { target: undefined, failures: undefined };
  const next: UnitStatus = { ...unit, ...afresh, phase: "Starting", message: why, drainingSince: undefined };
  return { unit: next, steps, removed: surplus };
}

function findDoomed(unit: UnitStatus, situation: UnitPlanInput): { slots: Slot[]; why: string } | undefined {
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
function replaceEnded(unit: UnitStatus, { view, nowMs }: UnitPlanInput): UnitPlan | undefined {
  const pods = view.slots.flatMap(({ pod }) => (pod && hasEnded(pod) && !pod.metadata.deletionTimestamp ? pod : []));
  const next = pods.length > 0 && recovering(unit, nowMs);
  if (!next) return undefined;
  const steps = pods.flatMap((pod): UnitAction[] => [
    warning("PodReplaced", podProblem(pod) ?? `pod ${pod.metadata.name} ended`),
    { type: "deletePod", pod },
  ]);
  return { unit: next, steps };
}
