import type { UnitStatus } from "../../src/api/moe-service.js";
import type { MoEServiceSpec } from "../../src/api/moe-service-spec.js";
import type { KubeEvent } from "../../src/kube/client.js";
import type { Pod } from "../../src/kube/objects.js";
import type { UnitCommand } from "../../src/protocol/unit.js";
import type { ObservedUnit, Slot } from "../shared/observed-unit.js";
import { timestamp } from "../shared/status.js";
import type { SwitchRequest } from "./children.js";

/** The input of the functions that plan one unit. */
export interface UnitPlanInput {
  spec: MoEServiceSpec;
  observed: ObservedUnit;
  nowMs: number;
  /** Whether the service has more units than it should, and this is one of the extra ones. */
  surplus: boolean;
  /** Whether this unit may be taken down, because no other is being replaced. */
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

/** A unit's next status, and the actions to take once that is stored. Its pods follow from `unit.nodes`. */
export interface UnitPlan {
  unit: UnitStatus;
  actions: UnitAction[];
  /** If this is set, the unit is removed, and `unit` is its last state. */
  removed?: boolean;
}

export function isUp({ phase }: UnitStatus): boolean {
  return phase === "Serving" || phase === "Switching";
}

export function isBehindSpec({ followed }: UnitStatus, spec: MoEServiceSpec): boolean {
  return followed.layout !== spec.layout || followed.nodesPerUnit !== spec.nodesPerUnit;
}

/** The unit with the spec's changes of layout and size applied. A manual switch stays if the spec has not changed. */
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

/** The unit with one more recovery counted, or nothing while its back-off lasts. */
export function withRecoveryCounted(unit: UnitStatus, nowMs: number, permanent = false): UnitStatus | undefined {
  const sinceMs = unit.recoveredAt ? nowMs - Date.parse(unit.recoveredAt) : backoffResetMs;
  const failures = sinceMs < backoffResetMs ? (unit.failures ?? 0) : 0;
  const waitMs = permanent ? longestBackoffMs : Math.min(1000 * 2 ** failures, longestBackoffMs);
  return sinceMs < waitMs ? undefined : { ...unit, failures: failures + 1, recoveredAt: timestamp(nowMs) };
}

export function warning(reason: string, message: string): UnitAction {
  return { type: "record", event: { type: "Warning", reason, message } };
}
