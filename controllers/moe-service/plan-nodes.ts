import type { UnitStatus } from "../../src/api/moe-service.js";
import { schedulingFailure } from "../pods/health.js";
import { agentsOf } from "../shared/unit-view.js";
import { following, type Situation, type UnitPlan, warning } from "./unit-plan.js";

/** Long enough for a former holder's pods to have left the node. */
const schedulingPatienceMs = 90_000;

/** Takes and gives back nodes. A unit that serves nothing holds all of its nodes or none. */
export function planNodes(stored: UnitStatus, situation: Situation): UnitPlan | undefined {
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
function leaveCrowdedNode(unit: UnitStatus, { view, nowMs, freeNodes }: Situation): UnitPlan | undefined {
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
