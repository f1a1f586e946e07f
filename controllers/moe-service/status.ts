import type { MoEService, UnitStatus } from "../../src/api/moe-service.js";
import type { Deployment } from "../../src/kube/objects.js";
import { podProblem } from "../../src/kube/pod-status.js";
import { groupBy } from "../../src/support/collections.js";
import type { ControllerContext } from "../shared/context.js";
import { gatewayName, labels } from "../shared/names.js";
import { agentsOf } from "../shared/observed-unit.js";
import { type ConditionUpdate, keepCondition, type StatusFields } from "../shared/status.js";
import type { PlannedUnit } from "./plan-service.js";
import { isBehindSpec, isUp } from "./unit-plan.js";

export type NotReadyReason = Pick<ConditionUpdate, "reason" | "message">;

function takesRequests(unit: UnitStatus): boolean {
  return isUp(unit) || unit.phase === "Degraded";
}

export function serviceStatus(
  { platform }: ControllerContext,
  service: MoEService,
  planned: Pick<PlannedUnit, "unit" | "removed">[],
  desiredReplicas: number,
): StatusFields<"MoEService"> {
  const units = planned.filter(({ removed }) => !removed).map(({ unit }) => unit);
  const retired = planned.filter(({ removed }) => removed).map(({ unit }) => unit.epoch);
  const serving = units.filter(takesRequests);
  const layouts = [...groupBy(serving, ({ layout }) => layout)].map(([layout, { length }]) =>
    serving.length === 1 ? layout : `${length} ${layout}`,
  );
  return {
    endpoint: platform.gateway(service).url,
    replicas: units.length,
    desiredReplicas,
    readyReplicas: serving.length,
    selector: `${labels.service}=${service.metadata.name},${labels.slot}=0`,
    layouts: layouts.sort().join(", "),
    retiredEpoch: Math.max(service.status?.retiredEpoch ?? 0, ...retired) || undefined,
    controls: service.status?.controls,
    units,
  };
}

/** `Available` means that a request can be served. `Ready` means that all that the current spec asks for is serving. */
export function serviceConditions(
  context: ControllerContext,
  service: MoEService,
  planned: PlannedUnit[],
  rejection?: NotReadyReason,
): ConditionUpdate[] {
  const { metadata, spec } = service;
  const kept = planned.filter(({ removed }) => !removed);
  const gateway = context.client.get("Deployment", { namespace: metadata.namespace, name: gatewayName(metadata) });
  const notReady = rejection ?? whyUnitsAreNotReady(service, kept) ?? whyGatewayIsNotReady(context, service, gateway);
  const wakes = spec.units.min === 0 && spec.units.max !== undefined;
  const available = !!gateway?.status?.readyReplicas && (wakes || kept.some(({ unit }) => takesRequests(unit)));
  const serving = { reason: "Serving", message: "the service takes requests" };
  const idle = { reason: "ScaledToZero", message: "the service has no units" };
  return [
    { type: "Ready", isTrue: !notReady, ...(notReady ?? (kept.length > 0 ? serving : idle)) },
    { type: "Available", isTrue: available, ...(available ? serving : (notReady ?? idle)) },
    ...limitations(service, kept),
  ];
}

const reasons: Partial<Record<UnitStatus["phase"], string>> = { Pending: "NotEnoughNodes", Failed: "LoadFailed" };

function whyUnitsAreNotReady({ spec }: MoEService, planned: PlannedUnit[]): NotReadyReason | undefined {
  const describe = ({ index, message }: UnitStatus, reason: string, otherwise: string): NotReadyReason => ({
    reason,
    message: `unit ${index}: ${message ?? otherwise}`,
  });
  // Units above the minimum come and go with demand, but the first one to wake must not be stuck.
  const isNeeded = ({ index, phase }: UnitStatus): boolean =>
    index < spec.units.min || (index === 0 && phase in reasons);
  const down = planned.map(({ unit }) => unit).filter((unit) => isNeeded(unit) && !isUp(unit));
  const worst = down.find(({ phase }) => phase === "Failed") ?? down[0];
  if (worst) return describe(worst, reasons[worst.phase] ?? worst.phase, worst.phase.toLowerCase());
  const stale = planned.find((entry) => entry.stale);
  if (stale) return describe(stale.unit, "StaleWeights", "it lacks the service's weights");
  const old = planned.find(({ unit, outdated }) => outdated || isBehindSpec(unit, spec));
  return old && describe(old.unit, "Updating", "it does not run the present spec yet");
}

function whyGatewayIsNotReady(
  { pods }: ControllerContext,
  service: MoEService,
  gateway?: Deployment,
): NotReadyReason | undefined {
  if (service.spec.units.min === 0 && service.spec.units.max === undefined) return undefined;
  const { observedGeneration, replicas, updatedReplicas, readyReplicas } = gateway?.status ?? {};
  if (readyReplicas && updatedReplicas === replicas && observedGeneration === gateway?.metadata.generation) {
    return undefined;
  }
  const [problem] = pods
    .of(service.metadata)
    .filter(({ metadata }) => metadata.labels?.[labels.component] === "gateway")
    .flatMap((pod) => podProblem(pod) ?? [])
    .sort();
  return { reason: "GatewayNotReady", message: problem ?? "waiting for the gateway" };
}

function limitations(service: MoEService, planned: PlannedUnit[]): ConditionUpdate[] {
  const agents = planned.flatMap(({ observed }) => agentsOf(observed.slots));
  if (agents.length === 0) return keepCondition(service, "Limited");
  const message = [...new Set(agents.flatMap(({ capabilities }) => capabilities.limitations))].sort().join("; ");
  return message ? [{ type: "Limited", isTrue: true, reason: "EngineLimits", message }] : [];
}
