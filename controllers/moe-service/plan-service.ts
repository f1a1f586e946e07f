import { isDeepStrictEqual } from "node:util";
import type { GPUPool } from "../../src/api/gpu-pool.js";
import { heldNodes, type MoEService, type UnitStatus } from "../../src/api/moe-service.js";
import type { Arrangement } from "../../src/protocol/unit.js";
import { range } from "../../src/support/collections.js";
import { commonStrategies, defaultStrategy } from "../layout-switch/strategy.js";
import { agentRevision } from "../pods/agent.js";
import type { ControllerContext } from "../shared/context.js";
import { annotations, labels } from "../shared/names.js";
import { nodeFault } from "../shared/node-allocator.js";
import {
  agentsOf,
  allServe,
  finishedMs,
  isUnderWay,
  type ObservedUnit,
  observeUnit,
  type Slot,
  serves,
} from "../shared/observed-unit.js";
import { planNodes, planReplacement } from "./plan-nodes.js";
import { planServing } from "./plan-serving.js";
import { following, isBehind, isUp, type UnitPlan, type UnitPlanInput } from "./unit-plan.js";

export interface PlannedUnit extends UnitPlan {
  view: ObservedUnit;
  /** Some of its pods were made for an earlier spec. */
  outdated: boolean;
  /** It holds other weights than the service's, and no update is under way. */
  stale?: boolean;
}

/** Plans every unit and claims their nodes. It never waits, so no other service can claim in between. */
export function planService(
  context: ControllerContext,
  service: MoEService,
  pool: GPUPool,
  count: number,
): PlannedUnit[] {
  const { cluster, clock, ledger, platform } = context;
  const stored = service.status?.units ?? [];
  const added = range(count).filter((index) => !stored.some((unit) => unit.index === index));
  const units = [...stored, ...added.map((index) => newUnit(service, index))].sort((a, b) => a.index - b.index);
  const revision = agentRevision(platform, service, pool);
  const isOutdated = ({ pod }: Slot): boolean => !!pod && pod.metadata.annotations?.[annotations.revision] !== revision;
  const planned = units.map((unit): PlannedUnit => {
    const view = observeUnit(context, service, unit);
    return { unit, steps: [], view, outdated: view.slots.some(isOutdated) };
  });
  // A claim whose status write failed is dropped here, and made again below.
  const held = new Set(units.flatMap(heldNodes));
  ledger.hold(service, [...held]);
  for (const entry of planned) {
    const plan = planUnit(entry.unit, {
      spec: service.spec,
      view: entry.view,
      nowMs: clock.now(),
      surplus: entry.unit.index >= count,
      mayDisrupt: !planned.some((other) => other !== entry && isBeingReplaced(other)),
      isOutdated,
      nodeFault: (name) => nodeFault(pool.spec, cluster.get("Node", { name })),
      freeNodes: () => ledger.free(pool),
    });
    Object.assign(entry, plan);
    // Nodes that are given up stay held until the status says so, in case that write fails.
    const before = held.size;
    for (const node of heldNodes(plan.unit)) held.add(node);
    if (held.size > before) ledger.hold(service, [...held]);
  }
  return planned;
}

/** A unit that was broken under the old spec, or that has no nodes, does not hold the others back. */
function isBeingReplaced({ unit, outdated, steps }: PlannedUnit): boolean {
  if (unit.phase === "Draining" || steps.some(({ type }) => type === "deletePod")) return true;
  return !isUp(unit) && unit.phase !== "Pending" && (!outdated || !unit.target);
}

function newUnit({ spec, status }: MoEService, index: number): UnitStatus {
  const { layout, nodesPerUnit } = spec;
  return {
    index,
    phase: "Pending",
    layout: layout === "auto" ? "ep" : layout,
    size: nodesPerUnit,
    nodes: [],
    epoch: status?.retiredEpoch ?? 0,
    followed: { layout, nodesPerUnit },
  };
}

const specCause = "SpecChanged";
const specRetryMs = 60_000;

/** The next step of one unit. Each stage has its say only when the ones before it are content. */
export function planUnit(stored: UnitStatus, situation: UnitPlanInput): UnitPlan {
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
function adopt(unit: UnitStatus, view: ObservedUnit): UnitStatus {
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
function followSpec(plan: UnitPlan, { spec, view, nowMs }: UnitPlanInput): UnitPlan {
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

/** The spare nodes that a unit should hold: one for each of its own while a switch surges, and otherwise none. */
export function planSpares(unit: UnitStatus, situation: UnitPlanInput): string[] | undefined {
  const { spec, view } = situation;
  const [next] = view.queue;
  const committing = agentsOf([...view.slots, ...view.spares]).some((agent) => agent.switch?.phase === "committing");
  if (isUnderWay(next) || committing || view.spares.some(({ unheard }) => unheard)) return unit.spareNodes;
  if (!next || unit.phase !== "Serving" || next.spec.to === unit.layout) return undefined;

  const members = agentsOf(view.slots);
  if (!commonStrategies(members).includes("surge")) return undefined;
  const kept = view.spares.map(({ node, agent }) => (agent || !situation.nodeFault(node) ? node : undefined));
  const free = [...situation.freeNodes()];
  const spares = view.slots.flatMap(({ index }) => kept[index] ?? free.shift() ?? []);
  const strategy = next.spec.strategy ?? defaultStrategy(spec, members, spares.length);
  return strategy === "surge" && spares.length === view.slots.length ? spares : undefined;
}
