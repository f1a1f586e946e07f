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
  finishedMs,
  isCommitting,
  isInProgress,
  ObservedUnit,
  type Slot,
  serves,
} from "../shared/observed-unit.js";
import { planNodes, planReplacement } from "./plan-nodes.js";
import { planServing } from "./plan-serving.js";
import { isBehindSpec, isUp, type UnitPlan, type UnitPlanInput, withSpecApplied } from "./unit-plan.js";

/** The `cause` label of a switch that a changed spec asked for. */
const specCause = "SpecChanged";
/** How long after such a switch has failed it is tried again. */
const specRetryMs = 60_000;

export interface PlannedUnit extends UnitPlan {
  observed: ObservedUnit;
  /** Whether some of its pods were made for an earlier spec. */
  outdated: boolean;
  /** Whether it holds other weights than the service's while no update is in progress. */
  stale?: boolean;
}

/** Plans every unit and allocates its nodes. It is synchronous, so no other service can allocate in between. */
export function planService(
  context: ControllerContext,
  service: MoEService,
  pool: GPUPool,
  count: number,
): PlannedUnit[] {
  const { client, clock, allocator, platform } = context;
  const stored = service.status?.units ?? [];
  const added = range(count).filter((index) => !stored.some((unit) => unit.index === index));
  const units = [...stored, ...added.map((index) => newUnit(service, index))].sort((a, b) => a.index - b.index);
  const revision = agentRevision(platform, service, pool);
  const isOutdated = ({ pod }: Slot): boolean => !!pod && pod.metadata.annotations?.[annotations.revision] !== revision;
  const planned = units.map((unit): PlannedUnit => {
    const observed = new ObservedUnit(context, service, unit);
    return { unit, actions: [], observed, outdated: observed.slots.some(isOutdated) };
  });
  // An allocation whose status write failed is dropped here, and made again below.
  const held = new Set(units.flatMap(heldNodes));
  allocator.assign(service, [...held]);
  for (const entry of planned) {
    const plan = planUnit(entry.unit, {
      spec: service.spec,
      observed: entry.observed,
      nowMs: clock.now(),
      surplus: entry.unit.index >= count,
      mayDisrupt: !planned.some((other) => other !== entry && isBeingReplaced(other)),
      isOutdated,
      nodeFault: (name) => nodeFault(pool.spec, client.get("Node", { name })),
      freeNodes: () => allocator.free(pool),
    });
    Object.assign(entry, plan);
    // Nodes that are given up stay held until the status says so, in case that write fails.
    const before = held.size;
    for (const node of heldNodes(plan.unit)) held.add(node);
    if (held.size > before) allocator.assign(service, [...held]);
  }
  return planned;
}

/** Units are replaced one at a time. One that broke under the old spec, or has no nodes, blocks no other. */
function isBeingReplaced({ unit, outdated, actions }: PlannedUnit): boolean {
  if (unit.phase === "Draining" || actions.some(({ type }) => type === "deletePod")) return true;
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

/** Plans one unit. Each planner runs only if those before it have nothing to do, and none runs during a switch. */
function planUnit(stored: UnitStatus, input: UnitPlanInput): UnitPlan {
  const { observed } = input;
  const adopted = adoptSwitchResult({ ...stored, epoch: observed.epoch }, observed);
  // Right after a surge, `observed` still describes the old nodes, so planning waits for the next reconcile.
  if (adopted.nodes !== stored.nodes) return { unit: { ...adopted, phase: "Switching" }, actions: [] };
  const unit = { ...adopted, spareNodes: planSpares(adopted, input) };
  if (isInProgress(observed.queue[0]) || isCommitting(observed.spares))
    return { unit: { ...unit, phase: "Switching", message: undefined }, actions: [] };
  return planReplacement(unit, input) ?? planNodes(unit, input) ?? followSpec(planServing(unit, input), input);
}

/** Makes a finished switch's result the unit's target, from the LayoutSwitch or, if that was deleted, from reports. */
function adoptSwitchResult(unit: UnitStatus, observed: ObservedUnit): UnitStatus {
  const switched = observed.history.find(
    ({ status }) => status?.phase === "Succeeded" && status.plan && isDeepStrictEqual(status.plan.from, unit.target),
  );
  const isServed = (seen: Arrangement | undefined): boolean =>
    seen !== undefined && seen.epoch > (unit.target?.epoch ?? unit.epoch) && observed.allServe(seen);
  // A surge that is in progress still needs the reports of the nodes that it leaves.
  const spares = isInProgress(observed.queue[0]) ? [] : observed.spares;
  const target =
    switched?.status?.plan?.to ??
    agentsOf([...observed.slots, ...spares])
      .map(({ arrangement }) => arrangement)
      .find(isServed);
  if (!target) return unit;
  const surged = switched
    ? switched.status?.plan?.strategy === "surge"
    : agentsOf(spares).some((agent) => serves(agent, target));
  const moved = surged && unit.spareNodes && { nodes: unit.spareNodes, spareNodes: undefined };
  return { ...unit, ...moved, target, layout: target.layout, size: target.members.length };
}

/** Creates a LayoutSwitch when the `layout` or `nodesPerUnit` of a serving unit has changed in the spec. */
function followSpec(plan: UnitPlan, { spec, observed, nowMs }: UnitPlanInput): UnitPlan {
  const { unit } = plan;
  if (unit.phase !== "Serving" || !isBehindSpec(unit, spec)) return plan;
  const wanted = withSpecApplied(unit, spec);
  if (wanted.layout === unit.layout && wanted.size === unit.size) return { ...plan, unit: wanted };
  if (observed.queue.length > 0) return plan;
  const nodes = wanted.size === unit.size ? undefined : wanted.size;
  const last = observed.history.findLast(
    ({ metadata, spec }) =>
      metadata.labels?.[labels.cause] === specCause && spec.to === wanted.layout && spec.nodes === nodes,
  );
  if (last?.status?.phase === "Failed" && nowMs - finishedMs(last) < specRetryMs) {
    return { ...plan, unit: { ...unit, message: `${last.metadata.name} failed: ${last.status.message}` } };
  }
  const reason = nodes ? `nodesPerUnit changed to ${nodes}` : `layout changed to ${wanted.layout}`;
  const request = { unit: unit.index, to: wanted.layout, nodes, cause: specCause, reason: `the service's ${reason}` };
  return { unit, actions: [...plan.actions, { type: "switch", request }] };
}

/** The spare nodes that a unit should hold: one for each of its own while a switch surges, and otherwise none. */
function planSpares(unit: UnitStatus, input: UnitPlanInput): string[] | undefined {
  const { spec, observed } = input;
  const [next] = observed.queue;
  const committing = isCommitting([...observed.slots, ...observed.spares]);
  if (isInProgress(next) || committing || observed.spares.some(({ awaitingReport }) => awaitingReport))
    return unit.spareNodes;
  if (!next || unit.phase !== "Serving" || next.spec.to === unit.layout) return undefined;

  const members = agentsOf(observed.slots);
  if (!commonStrategies(members).includes("surge")) return undefined;
  const kept = observed.spares.map(({ node, agent }) => (agent || !input.nodeFault(node) ? node : undefined));
  const free = [...input.freeNodes()];
  const spares = observed.slots.flatMap(({ index }) => kept[index] ?? free.shift() ?? []);
  const strategy = next.spec.strategy ?? defaultStrategy(spec, members, spares.length);
  return strategy === "surge" && spares.length === observed.slots.length ? spares : undefined;
}
