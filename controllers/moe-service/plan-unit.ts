import { isDeepStrictEqual } from "node:util";
import type { UnitStatus } from "../../src/api/moe-service.js";
import type { Arrangement } from "../../src/protocol/unit.js";
import { labels } from "../shared/names.js";
import { agentsOf, allServe, finishedMs, isUnderWay, serves, type UnitView } from "../shared/unit-view.js";
import { planNodes } from "./plan-nodes.js";
import { planReplacement } from "./plan-replacement.js";
import { planServing } from "./plan-serving.js";
import { planSpares } from "./plan-surge.js";
import { following, isBehind, type Situation, type UnitPlan } from "./unit-plan.js";

const specCause = "SpecChanged";
const specRetryMs = 60_000;

/** The next step of one unit. Each stage has its say only when the ones before it are content. */
export function planUnit(stored: UnitStatus, situation: Situation): UnitPlan {
  const { view } = situation;
  const adopted = adopt({ ...stored, epoch: view.epoch }, view);
  // After a surge the view is still of the nodes that were left.
  if (adopted.nodes !== stored.nodes) return { unit: { ...adopted, phase: "Switching" }, steps: [] };
  const unit = { ...adopted, spareNodes: planSpares(adopted, situation) };
  const surging = agentsOf(view.spares).some((agent) => agent.switch?.phase === "committing");
  if (isUnderWay(view.queue[0]) || surging)
    return { unit: { ...unit, phase: "Switching", message: undefined }, steps: [] };
  return (
    planReplacement(unit, situation) ??
    planNodes(unit, situation) ??
    followSpec(planServing(unit, situation), situation)
  );
}

/** Takes the outcome of a switch as the target: from its resource or, if that was deleted, from the agents. */
function adopt(unit: UnitStatus, view: UnitView): UnitStatus {
  const switched = view.history.find(
    ({ status }) => status?.phase === "Succeeded" && status.plan && isDeepStrictEqual(status.plan.from, unit.target),
  );
  const isServed = (seen: Arrangement | undefined): boolean =>
    seen !== undefined && seen.epoch > (unit.target?.epoch ?? unit.epoch) && allServe(view, seen);
  // A surge that is under way still needs the reports of the nodes that it leaves.
  const spares = isUnderWay(view.queue[0]) ? [] : view.spares;
  const target =
    switched?.status?.plan?.to ??
    agentsOf([...view.slots, ...spares])
      .map(({ arrangement }) => arrangement)
      .find(isServed);
  if (!target) return unit;
  const surged = switched
    ? switched.status?.plan?.strategy === "surge"
    : agentsOf(spares).some((agent) => serves(agent, target));
  const moved = surged && unit.spareNodes && { nodes: unit.spareNodes, spareNodes: undefined };
  return { ...unit, ...moved, target, layout: target.layout, size: target.members.length };
}

/** A serving unit gets to a changed `layout` or `nodesPerUnit` by a switch, like any other. */
function followSpec(plan: UnitPlan, { spec, view, nowMs }: Situation): UnitPlan {
  const { unit } = plan;
  if (unit.phase !== "Serving" || !isBehind(unit, spec)) return plan;
  const wanted = following(unit, spec);
  if (wanted.layout === unit.layout && wanted.size === unit.size) return { ...plan, unit: wanted };
  if (view.queue.length > 0) return plan;
  const nodes = wanted.size === unit.size ? undefined : wanted.size;
  const last = view.history.findLast(
    ({ metadata, spec }) =>
      metadata.labels?.[labels.cause] === specCause && spec.to === wanted.layout && spec.nodes === nodes,
  );
  if (last?.status?.phase === "Failed" && nowMs - finishedMs(last) < specRetryMs) {
    return { ...plan, unit: { ...unit, message: `${last.metadata.name} failed: ${last.status.message}` } };
  }
  const reason = nodes ? `nodesPerUnit changed to ${nodes}` : `layout changed to ${wanted.layout}`;
  const wish = { unit: unit.index, to: wanted.layout, nodes, cause: specCause, reason: `the service's ${reason}` };
  return { unit, steps: [...plan.steps, { type: "switch", wish }] };
}
