import type { UnitStatus } from "../../src/api/moe-service.js";
import type { MoEServiceSpec } from "../../src/api/moe-service-spec.js";
import type { KubeEvent } from "../../src/kube/client.js";
import type { Pod } from "../../src/kube/objects.js";
import type { UnitCommand } from "../../src/protocol/unit.js";
import type { ObservedUnit, Slot } from "../shared/observed-unit.js";
import { timestamp } from "../shared/status.js";
import type { SwitchRequest } from "./children.js";

/** What a unit's planner is given. */
export interface UnitPlanInput {
  spec: MoEServiceSpec;
  observed: ObservedUnit;
  nowMs: number;
  /** The service has more units than it should, and this is one of them. */
  surplus: boolean;
  /** No other unit is being replaced, so this one may be taken down. */
  mayDisrupt: boolean;
  isOutdated(slot: Slot): boolean;
  nodeFault(node: string): string | undefined;
  /** The nodes that this unit may take. */
  freeNodes(): string[];
}

export type UnitAction =
  | { type: "send"; command: UnitCommand }
  | { type: "deletePod"; pod: Pod }
  | { type: "switch"; request: SwitchRequest }
  | { type: "record"; event: KubeEvent };

/** A unit's next status, and what to do once that is stored. Its pods follow from `unit.nodes`. */
export interface UnitPlan {
  unit: UnitStatus;
  actions: UnitAction[];
  /** The unit is gone, and `unit` is its last state. */
  removed?: boolean;
}

export function isUp({ phase }: UnitStatus): boolean {
  return phase === "Serving" || phase === "Switching";
}

export function isBehindSpec({ followed }: UnitStatus, spec: MoEServiceSpec): boolean {
  return followed.layout !== spec.layout || followed.nodesPerUnit !== spec.nodesPerUnit;
}

/** The unit as it is once it has followed every change of the spec. */
export function withSpecApplied(unit: UnitStatus, { layout, nodesPerUnit }: MoEServiceSpec): UnitStatus {
  return {
    ...unit,
    layout: layout === "auto" || layout === unit.followed.layout ? unit.layout : layout,
    size: nodesPerUnit === unit.followed.nodesPerUnit ? unit.size : nodesPerUnit,
    followed: { layout, nodesPerUnit },
  };
}

const longestBackoffMs = 300_000;
/** A unit that has gone this long without a recovery starts its count again. */
const backoffResetMs = 2 * longestBackoffMs;

/** The unit with one more recovery counted, or nothing while it must still wait. */
export function withRecoveryCounted(unit: UnitStatus, nowMs: number, permanent = false): UnitStatus | undefined {
  const sinceMs = unit.recoveredAt ? nowMs - Date.parse(unit.recoveredAt) : backoffResetMs;
  const failures = sinceMs < backoffResetMs ? (unit.failures ?? 0) : 0;
  const waitMs = permanent ? longestBackoffMs : Math.min(1000 * 2 ** failures, longestBackoffMs);
  return sinceMs < waitMs ? undefined : { ...unit, failures: failures + 1, recoveredAt: timestamp(nowMs) };
}

export function warning(reason: string, message: string): UnitAction {
  return { type: "record", event: { type: "Warning", reason, message } };
}
