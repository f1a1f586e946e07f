import type { GPUPool } from "../../src/api/gpu-pool.js";
import { conditionOf, group, isFinished } from "../../src/api/meta.js";
import { heldNodes, type MoEService } from "../../src/api/moe-service.js";
import { RejectedError, watchMapped } from "../../src/kube/client.js";
import type { Enqueue, Reconciler, Requeue } from "../../src/kube/manager.js";
import { keyString, type ObjectKey } from "../../src/kube/objects.js";
import { withDeadline } from "../../src/support/async.js";
import { messageOf } from "../../src/support/errors.js";
import type { ControllerContext } from "../shared/context.js";
import { serviceOf, serviceOfChild } from "../shared/names.js";
import { keepCondition, writeStatus } from "../shared/status.js";
import { assess, goalConditions, whyItDoesNotFit } from "./assess.js";
import { applyGatewayAndBudget, applySecret, childKinds, desiredSwitch, syncAgentPods } from "./children.js";
import { planControls } from "./plan-controls.js";
import { planService } from "./plan-service.js";
import { PolicyLoop } from "./policy-loop.js";
import { type NotReadyReason, serviceConditions, serviceStatus } from "./status.js";
import { isBehindSpec, type UnitPlan } from "./unit-plan.js";

/** How often a service that is still changing is requeued, to resend commands and check back-offs. */
const resendMs = 1000;
/** How often a service is requeued while a write is rejected, or while a unit waits for free nodes. */
const blockedMs = 15_000;
const finalizer = `${group}/release`;
const releaseTimeoutMs = 10_000;

/** Brings each MoEService's pods and agents to its spec: syncs its children, plans, writes the status and acts. */
export function moeServiceReconciler(context: ControllerContext): Reconciler {
  const policyLoop = new PolicyLoop(context);
  return {
    kind: "MoEService",
    watches: (enqueue) => [...policyLoop.start(enqueue), ...watchRelated(context, enqueue)],
    reconcile: (key) => context.serviceLock.runExclusive(keyString(key), () => reconcile(context, policyLoop, key)),
  };
}

function watchRelated({ client, allocator, channels }: ControllerContext, enqueue: Enqueue): (() => void)[] {
  channels.on("change", enqueue);
  allocator.on("change", (node) => {
    const holder = node && allocator.holderOf(node);
    if (holder) enqueue(holder);
  });
  return [
    ...[...childKinds, "Pod" as const].map((kind) => watchMapped(client, kind, serviceOfChild, enqueue)),
    watchMapped(client, "LayoutSwitch", serviceOf, enqueue),
    client.watch("GPUPool", (current, previous) => {
      const freed = (current?.status?.freeNodes ?? 0) > (previous?.status?.freeNodes ?? 0);
      if (!freed && current?.metadata.generation === previous?.metadata.generation) return;
      const name = (current ?? previous)?.metadata.name;
      for (const { metadata, spec } of client.list("MoEService")) if (spec.pool === name) enqueue(metadata);
    }),
  ];
}

async function reconcile(context: ControllerContext, policyLoop: PolicyLoop, key: ObjectKey): Promise<Requeue> {
  const { client, clock, allocator, channels } = context;
  const service = client.get("MoEService", key);
  if (!service) return undefined;
  const { deletionTimestamp, finalizers = [] } = service.metadata;
  if (deletionTimestamp) return void (await finalize(context, service));
  if (!finalizers.includes(finalizer)) return void (await client.setFinalizers(service, [...finalizers, finalizer]));

  const assessment = assess(context, service);
  const doesNotFit = whyItDoesNotFit(service, assessment);
  const count = doesNotFit ? 0 : policyLoop.unitCount(service);
  const pool = client.get("GPUPool", { name: service.spec.pool });
  if (!pool) return void (await reportMissingPool(context, service, count));

  // Children are made from the stored status, and a plan's actions run only after its status is written. So no node is
  // used before it is recorded as held, and no epoch before it is recorded as used.
  const rejection = service.status && (await syncChildren(context, service, pool, count));
  const planned = planService(context, service, pool, count);
  const channel = channels.of(key);
  const unconfirmed = channel?.gateways.flatMap(({ report }) => report.unconfirmedSerial ?? []);
  const controls = planControls(service, channel?.controls.requests ?? [], planned, clock.now(), unconfirmed);
  const fields = { ...serviceStatus(context, service, planned, count), controls };
  const conditions = [
    ...serviceConditions(context, service, planned, rejection ?? doesNotFit),
    ...policyLoop.signalsCondition(service),
    ...goalConditions(service, assessment),
  ];
  await writeStatus<"MoEService">(context, service, fields, conditions);
  const held = fields.units.flatMap(heldNodes);
  if (client.get("MoEService", key)) allocator.assign(service, held);
  await executeActions(context, service, planned);

  if (rejection) return blockedMs;
  const inProgress = planned.some(
    ({ unit, actions }) =>
      actions.length > 0 || !["Serving", "Pending"].includes(unit.phase) || isBehindSpec(unit, service.spec),
  );
  if (inProgress || controls?.update || planned.some(({ stale }) => stale)) return resendMs;
  return planned.some(({ unit }) => unit.phase === "Pending") ? blockedMs : undefined;
}

async function syncChildren(
  context: ControllerContext,
  service: MoEService,
  pool: GPUPool,
  count: number,
): Promise<NotReadyReason | undefined> {
  try {
    await applySecret(context, service, Math.max(count, ...(service.status?.units ?? []).map((u) => u.index + 1)));
    // A rejected gateway template must not keep a lost agent from being replaced.
    await applyGatewayAndBudget(context, service).finally(() => syncAgentPods(context, service, pool));
    return undefined;
  } catch (error) {
    if (!(error instanceof RejectedError)) throw error;
    const notReady = { reason: "Refused", message: error.message };
    const known = conditionOf(service, "Ready")?.message === notReady.message;
    if (!known) context.client.record(service, { type: "Warning", ...notReady });
    return notReady;
  }
}

/** Only the status changes. Pods that are running are left alone. */
async function reportMissingPool(context: ControllerContext, service: MoEService, count: number): Promise<void> {
  const units = (service.status?.units ?? []).map((unit) => ({ unit }));
  const message = `there is no GPUPool named ${service.spec.pool}`;
  await writeStatus<"MoEService">(context, service, serviceStatus(context, service, units, count), [
    { type: "Ready", isTrue: false, reason: "PoolNotFound", message },
    ...keepCondition(service, "Available"),
  ]);
}

async function executeActions(context: ControllerContext, service: MoEService, plans: UnitPlan[]): Promise<void> {
  const { client, channels } = context;
  const channel = channels.of(service.metadata);
  channel?.controls.announce(client.get("MoEService", service.metadata)?.status?.controls);
  for (const { unit, actions } of plans) {
    for (const action of actions) {
      if (action.type === "send") channel?.send(unit.index, action.command);
      else if (action.type === "record") client.record(service, action.event);
      else if (action.type === "deletePod") await client.delete(action.pod);
      else await client.create(desiredSwitch(service, action.request));
    }
  }
}

/** Cleans up after a deleted service, within a bounded time. The objects that it owns are garbage-collected. */
async function finalize(context: ControllerContext, service: MoEService): Promise<void> {
  const { client, clock, log, platform, switches } = context;
  if (!service.metadata.finalizers?.includes(finalizer)) return;
  try {
    await withDeadline(platform.release(service), releaseTimeoutMs, "NATS and Redis", clock);
  } catch (error) {
    const message = `what the service kept in NATS and Redis was not cleared: ${messageOf(error)}`;
    log.warn({ service: service.metadata.name }, message);
    client.record(service, { type: "Warning", reason: "CleanupSkipped", message });
  }
  for (const old of switches.of(service.metadata).filter(isFinished)) await client.delete(old);
  const latest = client.get("MoEService", service.metadata);
  if (latest?.metadata.uid !== service.metadata.uid) return;
  await client.setFinalizers(latest, latest.metadata.finalizers?.filter((name) => name !== finalizer) ?? []);
}
