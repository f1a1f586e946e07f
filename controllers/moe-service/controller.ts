import type { GPUPool } from "../../src/api/gpu-pool.js";
import { conditionOf, group, isFinished } from "../../src/api/meta.js";
import { heldNodes, type MoEService } from "../../src/api/moe-service.js";
import { RejectedError } from "../../src/kube/client.js";
import type { Reconciler } from "../../src/kube/manager.js";
import { isOwnedBy, keyString, type ObjectKey } from "../../src/kube/objects.js";
import { withDeadline } from "../../src/support/async.js";
import { messageOf } from "../../src/support/errors.js";
import { serviceOf } from "../layout-switch/controller.js";
import { agentPod } from "../pods/agent.js";
import type { ControllerContext } from "../shared/context.js";
import { withControls } from "../shared/control-channel.js";
import { agentName, desiredSwitch, labels, serviceOfChild } from "../shared/names.js";
import { nodeFault } from "../shared/node-allocator.js";
import { keepCondition, writeStatus } from "../shared/status.js";
import { assess, misfitOf, warningFindings } from "./assess.js";
import { applyFront, applySecret, childKinds } from "./children.js";
import { planControls } from "./plan-controls.js";
import { planService } from "./plan-service.js";
import { PolicyLoop } from "./policy-loop.js";
import { type Obstacle, serviceConditions, serviceStatus } from "./status.js";
import { isBehind, type UnitPlan } from "./unit-plan.js";

/** How often a command is said again, and a back-off looked at. */
const unsettledMs = 1000;
/** For what waits on others: a refused write, or free nodes. */
const blockedMs = 15_000;

export function moeServiceReconciler(context: ControllerContext): Reconciler {
  const autopilot = new PolicyLoop(context);
  return {
    kind: "MoEService",
    watches: (wake) => [...autopilot.start(wake), ...watchSurroundings(context, wake)],
    reconcile: (key) => context.turns.runExclusive(keyString(key), () => reconcile(context, autopilot, key)),
  };
}

function watchSurroundings(
  { cluster, ledger, reports }: ControllerContext,
  wake: (key: ObjectKey) => void,
): (() => void)[] {
  const wakeIfAny = (key: ObjectKey | undefined): void => key && wake(key);
  return [
    reports.onChange(wake),
    ledger.onChange((node) => wakeIfAny(node === undefined ? undefined : ledger.holderOf(node))),
    ...[...childKinds, "Pod" as const].map((kind) =>
      cluster.watch(kind, (current, previous) => {
        const child = current ?? previous;
        wakeIfAny(child && serviceOfChild(child));
      }),
    ),
    cluster.watch("LayoutSwitch", (current, previous) => {
      const request = current ?? previous;
      wakeIfAny(request && serviceOf(request));
    }),
    cluster.watch("GPUPool", (current, previous) => {
      const freed = (current?.status?.freeNodes ?? 0) > (previous?.status?.freeNodes ?? 0);
      if (!freed && current?.metadata.generation === previous?.metadata.generation) return;
      const name = (current ?? previous)?.metadata.name;
      for (const { metadata, spec } of cluster.list("MoEService")) if (spec.pool === name) wake(metadata);
    }),
  ];
}

async function reconcile(
  context: ControllerContext,
  autopilot: PolicyLoop,
  key: ObjectKey,
): Promise<number | undefined> {
  const { cluster, clock, ledger, reports } = context;
  const service = cluster.get("MoEService", key);
  if (!service) return undefined;
  const { deletionTimestamp, finalizers = [] } = service.metadata;
  if (deletionTimestamp) return void (await finalize(context, service));
  if (!finalizers.includes(finalizer)) return void (await cluster.setFinalizers(service, [...finalizers, finalizer]));

  const assessment = assess(context, service);
  const misfit = misfitOf(service, assessment);
  const count = misfit ? 0 : autopilot.unitCount(service);
  const pool = cluster.get("GPUPool", { name: service.spec.pool });
  if (!pool) return void (await reportMissingPool(context, service, count));

  // Children follow the stored status, and the steps of a new one wait until it is stored: no node is used before
  // it is on record as held, and no epoch before it is on record as spent.
  const refusal = service.status && (await syncChildren(context, service, pool, count));
  const planned = planService(context, service, pool, count);
  const unconfirmed = reports.of(key)?.gateways.flatMap(({ report }) => report.unconfirmedSerial ?? []);
  const controls = planControls(service, reports.controlsOf(key)?.requests ?? [], planned, clock.now(), unconfirmed);
  const fields = { ...serviceStatus(context, service, planned, count), controls };
  const found = [
    ...serviceConditions(context, service, planned, refusal ?? misfit),
    ...autopilot.signalsFinding(service),
    ...warningFindings(service, assessment),
  ];
  await writeStatus<"MoEService">(context, service, fields, found);
  const held = fields.units.flatMap(heldNodes);
  if (cluster.get("MoEService", key)) ledger.hold(service, held);
  await executeSteps(context, service, planned);

  if (refusal) return blockedMs;
  const unsettled = planned.some(
    ({ unit, steps }) =>
      steps.length > 0 || !["Serving", "Pending"].includes(unit.phase) || isBehind(unit, service.spec),
  );
  if (unsettled || controls?.update || planned.some(({ stale }) => stale)) return unsettledMs;
  return planned.some(({ unit }) => unit.phase === "Pending") ? blockedMs : undefined;
}

async function syncChildren(
  context: ControllerContext,
  service: MoEService,
  pool: GPUPool,
  count: number,
): Promise<Obstacle | undefined> {
  try {
    await applySecret(context, service, Math.max(count, ...(service.status?.units ?? []).map((u) => u.index + 1)));
    // A refused gateway template must not keep a lost agent from being replaced.
    await applyFront(context, service).finally(() => syncAgentPods(context, service, pool));
    return undefined;
  } catch (error) {
    if (!(error instanceof RejectedError)) throw error;
    const obstacle = { reason: "Refused", message: error.message };
    const known = conditionOf(service, "Ready")?.message === obstacle.message;
    if (!known) context.cluster.record(service, { type: "Warning", ...obstacle });
    return obstacle;
  }
}

/** Whatever runs is left running. */
async function reportMissingPool(context: ControllerContext, service: MoEService, count: number): Promise<void> {
  const units = (service.status?.units ?? []).map((unit) => ({ unit }));
  const message = `there is no GPUPool named ${service.spec.pool}`;
  await writeStatus<"MoEService">(context, service, serviceStatus(context, service, units, count), [
    { type: "Ready", holds: false, reason: "PoolNotFound", message },
    ...keepCondition(service, "Available"),
  ]);
}

export async function executeSteps(context: ControllerContext, service: MoEService, plans: UnitPlan[]): Promise<void> {
  const { cluster, reports } = context;
  const controls = cluster.get("MoEService", service.metadata)?.status?.controls;
  reports.controlsOf(service.metadata)?.tell(controls);
  for (const { unit, steps } of plans) {
    for (const step of steps) {
      if (step.type === "send") reports.of(service.metadata)?.send(unit.index, withControls(step.command, controls));
      else if (step.type === "record") cluster.record(service, step.event);
      else if (step.type === "deletePod") await cluster.delete(step.pod);
      else await cluster.create(desiredSwitch(service, step.wish));
    }
  }
}

/** Gives every node in the stored status its agent pod, and deletes all others. */
export async function syncAgentPods(context: ControllerContext, service: MoEService, pool: GPUPool): Promise<void> {
  const { cluster, platform, pods } = context;
  const places = new Map(
    (service.status?.units ?? []).flatMap(({ index: unit, nodes, spareNodes = [] }) =>
      [...nodes.entries(), ...spareNodes.entries()].map(
        ([slot, node]) => [agentName(service.metadata, unit, slot, node), { unit, slot, node }] as const,
      ),
    ),
  );
  for (const pod of pods.of(service.metadata)) {
    const { name, deletionTimestamp, labels: podLabels } = pod.metadata;
    if (podLabels?.[labels.component] !== "agent") continue;
    const wanted = places.delete(name) && isOwnedBy(pod, service);
    if (!wanted && !deletionTimestamp) await cluster.delete(pod);
  }
  for (const place of places.values()) {
    const fault = nodeFault(pool.spec, cluster.get("Node", { name: place.node }));
    if (!fault) await cluster.create(agentPod(platform, service, pool, place));
  }
}

export const finalizer = `${group}/release`;

const releaseTimeoutMs = 10_000;

/** Lets a deleted service go within a bounded time. What it owns is left to the garbage collector. */
export async function finalize(context: ControllerContext, service: MoEService): Promise<void> {
  const { cluster, clock, log, platform, switches } = context;
  if (!service.metadata.finalizers?.includes(finalizer)) return;
  try {
    await withDeadline(platform.release(service), releaseTimeoutMs, "NATS and Redis", clock);
  } catch (error) {
    const message = `what the service kept in NATS and Redis was not cleared: ${messageOf(error)}`;
    log.warn({ service: service.metadata.name }, message);
    cluster.record(service, { type: "Warning", reason: "CleanupSkipped", message });
  }
  for (const old of switches.of(service.metadata).filter(isFinished)) await cluster.delete(old);
  const latest = cluster.get("MoEService", service.metadata);
  if (latest?.metadata.uid !== service.metadata.uid) return;
  await cluster.setFinalizers(latest, latest.metadata.finalizers?.filter((name) => name !== finalizer) ?? []);
}
