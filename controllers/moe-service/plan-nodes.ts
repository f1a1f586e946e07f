import type { UnitStatus } from "../../src/api/moe-service.js";
import { hasEnded, podProblem, schedulingFailure } from "../../src/kube/pod-status.js";
import { agentsOf, isCommitting, memberOf, type Slot } from "../shared/observed-unit.js";
import { timestamp } from "../shared/status.js";
import {
  isUp,
  type UnitAction,
  type UnitPlan,
  type UnitPlanInput,
  warning,
  withRecoveryCounted,
  withSpecApplied,
} from "./unit-plan.js";

/** How long a pod may be unschedulable. The pods of the node's previous holder have left by then. */
const schedulingTimeoutMs = 90_000;
/** How long agents may drain. Gateways replay the requests that remain from their journals. */
const drainTimeoutMs = 30_000;

/** Allocates and frees a unit's nodes. A unit that is not serving holds all of its nodes or none (gang scheduling). */
export function planNodes(stored: UnitStatus, input: UnitPlanInput): UnitPlan | undefined {
  const { spec, observed } = input;
  if (stored.target && observed.slots.some(({ awaitingReport }) => awaitingReport)) return undefined;
  if (isCommitting(observed.slots)) return undefined;

  const idle = !agentsOf(observed.slots).some(({ phase }) => phase === "serving" || phase === "loading");
  const unit = idle ? withSpecApplied(stored, spec) : stored;
  const wanted = idle ? unit.size : Math.max(unit.size, observed.queue[0]?.spec.nodes ?? 0);
  const isKept = (node: string, slot: number): boolean => {
    const { agent, awaitingReport } = observed.slots[slot] ?? {};
    return agent !== undefined || awaitingReport === true || !input.nodeFault(node);
  };
  const kept = Array.from({ length: wanted }, (_, slot) => {
    const node = unit.nodes[slot];
    return node !== undefined && isKept(node, slot) ? node : undefined;
  });
  const missing = kept.filter((node) => node === undefined).length;
  if (missing === 0 && wanted === unit.nodes.length) {
    return unit.size === stored.size ? moveUnschedulablePod(stored, input) : { unit, actions: [] };
  }

  const free = missing > 0 ? [...input.freeNodes()] : [];
  if (free.length >= missing) {
    const nodes = kept.flatMap((node) => node ?? free.shift() ?? []);
    return { unit: idle ? { ...unit, nodes, phase: "Starting", message: undefined } : { ...unit, nodes }, actions: [] };
  }
  if (!idle) return undefined;
  const message = `it needs ${wanted} of pool ${spec.pool}'s nodes, and ${free.length + wanted - missing} can be had`;
  return { unit: { ...unit, phase: "Pending", nodes: [], target: undefined, message }, actions: [] };
}

/** The allocator knows only our pods. When other workloads fill a node, the unit tries the free nodes in turn. */
function moveUnschedulablePod(unit: UnitStatus, { observed, nowMs, freeNodes }: UnitPlanInput): UnitPlan | undefined {
  const stuck = observed.slots.find(
    ({ pod }) =>
      pod && schedulingFailure(pod) && nowMs - Date.parse(pod.metadata.creationTimestamp) > schedulingTimeoutMs,
  );
  if (!stuck) return undefined;
  const free = freeNodes();
  const next = free.find((node) => node > stuck.node) ?? free[0];
  if (!next) return undefined;
  const message = `unit ${unit.index}: its pod does not fit on ${stuck.node}, so it tries ${next}`;
  return { unit: { ...unit, nodes: unit.nodes.with(stuck.index, next) }, actions: [warning("NodeChanged", message)] };
}

/** Drains and then deletes the pods that are outdated, surplus or on a faulty node. `syncAgentPods` makes new ones. */
export function planReplacement(unit: UnitStatus, input: UnitPlanInput): UnitPlan | undefined {
  const { observed, nowMs, surplus } = input;
  const toReplace = findSlotsToReplace(unit, input);
  if (!toReplace) return replaceEnded(unit, input);

  const { slots, why } = toReplace;
  const agents = agentsOf(slots);
  const drainingSince = unit.drainingSince ?? timestamp(nowMs);
  const busy =
    slots.some(({ awaitingReport }) => awaitingReport && unit.target) ||
    agents.some(
      ({ phase, draining, signals }) => phase === "serving" && (!draining || signals.running + signals.waiting),
    );
  if (busy && nowMs - Date.parse(drainingSince) < drainTimeoutMs) {
    const drain: UnitAction = { type: "send", command: { type: "drain", members: agents.map(memberOf) } };
    return { unit: { ...unit, phase: "Draining", message: why, drainingSince }, actions: [drain] };
  }
  const actions = slots.flatMap(({ pod }): UnitAction[] => (pod ? [{ type: "deletePod", pod }] : []));
  actions.push({ type: "record", event: { type: "Normal", reason: "Drained", message: `unit ${unit.index}: ${why}` } });
  const reset = slots.length === observed.slots.length && { target: undefined, failures: undefined };
  const next: UnitStatus = { ...unit, ...reset, phase: "Starting", message: why, drainingSince: undefined };
  return { unit: next, actions, removed: surplus };
}

function findSlotsToReplace(unit: UnitStatus, input: UnitPlanInput): { slots: Slot[]; why: string } | undefined {
  const { observed, spec, surplus, mayDisrupt } = input;
  if (surplus) return { slots: observed.slots, why: "the service was scaled down" };
  const present = observed.slots.filter(({ pod }) => pod && !pod.metadata.deletionTimestamp);
  if (mayDisrupt || !isUp(unit)) {
    const outdated = present.filter((slot) => input.isOutdated(slot));
    if (outdated.length > 0) return { slots: outdated, why: "its pods are being updated" };
    const cannotResize = agentsOf(present).some(
      ({ phase, capabilities }) => phase === "serving" && !capabilities.resizes,
    );
    if (cannotResize && withSpecApplied(unit, spec).size !== unit.size)
      return { slots: present, why: "nodesPerUnit changed" };
    const moving = present.filter(({ node }) => input.nodeFault(node));
    const [first] = moving;
    // If there are no free nodes to move to, the unit keeps serving where it is.
    if (first && input.freeNodes().length >= moving.length) {
      return { slots: moving, why: `node ${first.node} ${input.nodeFault(first.node)}` };
    }
  }
  // An agent never stops draining, even if the reason has passed.
  const draining = present.filter(({ agent }) => agent?.draining);
  return draining.length > 0 ? { slots: draining, why: "an agent is shutting down" } : undefined;
}

/** The kubelet restarts a container that crashes, but not a pod that it has evicted or rejected. */
function replaceEnded(unit: UnitStatus, { observed, nowMs }: UnitPlanInput): UnitPlan | undefined {
  const pods = observed.slots.flatMap(({ pod }) =>
    pod && hasEnded(pod) && !pod.metadata.deletionTimestamp ? pod : [],
  );
  const next = pods.length > 0 && withRecoveryCounted(unit, nowMs);
  if (!next) return undefined;
  const actions = pods.flatMap((pod): UnitAction[] => [
    warning("PodReplaced", podProblem(pod) ?? `pod ${pod.metadata.name} ended`),
    { type: "deletePod", pod },
  ]);
  return { unit: next, actions };
}
