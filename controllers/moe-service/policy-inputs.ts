import type { LayoutSwitch } from "../../src/api/layout-switch.js";
import type { MoEService, UnitStatus } from "../../src/api/moe-service.js";
import { durationMs } from "../../src/api/values.js";
import { type KnownUnit, type PolicySettings, policyDefaults, type UnitState } from "../../src/policy/index.js";
import type { Strategy } from "../../src/protocol/unit.js";
import { defaultStrategy } from "../layout-switch/strategy.js";
import { tiersOf } from "../pods/gateway.js";
import { isRunning } from "../pods/health.js";
import type { Context } from "../shared/context.js";
import { agentsOf, finishedMs, switchesOf, viewUnit } from "../shared/unit-view.js";
import { isBehind, isUp } from "./unit-plan.js";

/** `askedAtMs` is when the policy last asked for a switch of this unit. */
export function knownUnit(context: Context, service: MoEService, unit: UnitStatus, askedAtMs = 0): KnownUnit {
  const { queue, history } = switchesOf(context, service, unit);
  const changing = queue.length > 0 || unit.phase === "Switching" || isBehind(unit, service.spec);
  // A new node may take minutes to start, and the other units should not wait for it.
  const awaitsNodes = queue[0]?.status?.phase === "Pending" && (queue[0].spec.nodes ?? 0) > unit.size;
  return {
    unit: unit.index,
    layout: unit.layout,
    nodes: unit.size,
    strategy: nextStrategy(context, service, unit),
    phase: isUp(unit) && !awaitsNodes ? (changing ? "changing" : "serving") : "pending",
    changedAtMs: Math.max(askedAtMs, restedMs(history)) || undefined,
  };
}

/** When the cool-down starts. Each failure in a row puts it off further, so a layout that fails is not hammered. */
function restedMs(history: LayoutSwitch[]): number {
  const last = history.at(-1);
  const failures = history.length - 1 - history.findLastIndex(({ status }) => status?.phase === "Succeeded");
  return last ? finishedMs(last) + Math.min(10_000 * (2 ** failures - 1), 3_600_000) : 0;
}

/** A unit's choices, less those that its pool makes pointless. */
export function withinPool({ cluster, ledger }: Context, { spec }: MoEService, unit: UnitState): UnitState {
  const pool = cluster.get("GPUPool", { name: spec.pool });
  if (!pool) return unit;
  // On one rank all layouts are the same, and only noise would tell them apart.
  const layouts = spec.nodesPerUnit * pool.spec.devicesPerNode === 1 ? [unit.layout] : unit.layouts;
  // A gathered unit whose nodes have gone to others keeps its size, rather than fail to grow again and again.
  const missing = spec.nodesPerUnit - unit.nodes;
  return { ...unit, layouts, resizes: unit.resizes && (missing <= 0 || ledger.free(pool).length >= missing) };
}

export function hasFallenSilent(context: Context, service: MoEService, unit: UnitStatus): boolean {
  if (isUp(unit) || !unit.target) return false;
  return viewUnit(context, service, unit).slots.some(({ pod, agent }) => pod && isRunning(pod) && !agent);
}

/** An outside engine's strategies differ in cost by minutes, so the policy must weigh the one that would be used. */
function nextStrategy(context: Context, service: MoEService, unit: UnitStatus): Strategy | undefined {
  const pool = service.spec.engine !== "builtin" && context.cluster.get("GPUPool", { name: service.spec.pool });
  if (!pool) return undefined;
  return defaultStrategy(
    service.spec,
    agentsOf(viewUnit(context, service, unit).slots),
    context.ledger.free(pool).length,
  );
}

export function isPiloted({ metadata, spec }: MoEService): boolean {
  const { layout, units, nodesPerUnit, minNodesPerUnit = nodesPerUnit } = spec;
  const hasChoices = layout === "auto" || (units.max ?? 0) > units.min || minNodesPerUnit < nodesPerUnit;
  return hasChoices && !metadata.deletionTimestamp;
}

export function settingsOf({ spec }: MoEService, smallerSizes: number[]): PolicySettings {
  const { cooldown, minGain, scaleDownDelay } = spec.policy;
  return {
    layout: spec.layout,
    cooldownMs: cooldown ? durationMs(cooldown) : policyDefaults.cooldownMs,
    minGain: minGain ?? policyDefaults.minGain,
    scaleDownDelayMs: scaleDownDelay ? durationMs(scaleDownDelay) : policyDefaults.scaleDownDelayMs,
    units: { min: spec.units.min, max: spec.units.max ?? spec.units.min },
    nodesPerUnit: spec.nodesPerUnit,
    smallerSizes: smallerSizes.filter((nodes) => nodes >= (spec.minNodesPerUnit ?? spec.nodesPerUnit)),
    tiers: tiersOf(spec),
  };
}
