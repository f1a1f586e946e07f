import type { GPUPool } from "../../src/api/gpu-pool.js";
import { heldNodes, type MoEService, type UnitStatus } from "../../src/api/moe-service.js";
import { range } from "../../src/support/collections.js";
import { nodeFault } from "../gpu-pool/nodes.js";
import { agentRevision } from "../pods/agent.js";
import type { Context } from "../shared/context.js";
import { annotations } from "../shared/names.js";
import { type Slot, type UnitView, viewUnit } from "../shared/unit-view.js";
import { planUnit } from "./plan-unit.js";
import { isUp, type UnitPlan } from "./unit-plan.js";

export interface PlannedUnit extends UnitPlan {
  view: UnitView;
  /** Some of its pods were made for an earlier spec. */
  outdated: boolean;
  /** It holds other weights than the service's, and no update is under way. */
  stale?: boolean;
}

/** Plans every unit and claims their nodes. It never waits, so no other service can claim in between. */
export function planService(context: Context, service: MoEService, pool: GPUPool, count: number): PlannedUnit[] {
  const { cluster, clock, ledger, platform } = context;
  const stored = service.status?.units ?? [];
  const added = range(count).filter((index) => !stored.some((unit) => unit.index === index));
  const units = [...stored, ...added.map((index) => newUnit(service, index))].sort((a, b) => a.index - b.index);
  const revision = agentRevision(platform, service, pool);
  const isOutdated = ({ pod }: Slot): boolean => !!pod && pod.metadata.annotations?.[annotations.revision] !== revision;
  const planned = units.map((unit): PlannedUnit => {
    const view = viewUnit(context, service, unit);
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
