import type { GPUPool } from "../../src/api/gpu-pool.js";
import { conditionOf } from "../../src/api/meta.js";
import { heldNodes, type MoEService } from "../../src/api/moe-service.js";
import type { Controller } from "../../src/kube/manager.js";
import { keyText, type ObjectKey } from "../../src/kube/objects.js";
import { Refused } from "../../src/kube/port.js";
import { serviceOf } from "../layout-switch/controller.js";
import type { Context } from "../shared/context.js";
import { serviceOfChild } from "../shared/names.js";
import { standing, writeStatus } from "../shared/status.js";
import { assess, misfitOf, warningFindings } from "./assess.js";
import { Autopilot } from "./autopilot.js";
import { applyFront, applySecret, childKinds } from "./children.js";
import { executeSteps, syncAgentPods } from "./execute.js";
import { finalize, finalizer } from "./finalize.js";
import { planControls } from "./plan-controls.js";
import { planService } from "./plan-service.js";
import { findings, type Obstacle, statusFields } from "./status.js";
import { isBehind } from "./unit-plan.js";

/** How often a command is said again, and a back-off looked at. */
const unsettledMs = 1000;
/** For what waits on others: a refused write, or free nodes. */
const blockedMs = 15_000;

export function serviceController(context: Context): Controller {
  const autopilot = new Autopilot(context);
  return {
    kind: "MoEService",
    triggers: (wake) => [...autopilot.start(wake), ...watchSurroundings(context, wake)],
    reconcile: (key) => context.turns.take(keyText(key), () => reconcile(context, autopilot, key)),
  };
}

function watchSurroundings({ cluster, ledger, reports }: Context, wake: (key: ObjectKey) => void): (() => void)[] {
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

async function reconcile(context: Context, autopilot: Autopilot, key: ObjectKey): Promise<number | undefined> {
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
  const fields = { ...statusFields(context, service, planned, count), controls };
  const found = [
    ...findings(context, service, planned, refusal ?? misfit),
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
  context: Context,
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
    if (!(error instanceof Refused)) throw error;
    const obstacle = { reason: "Refused", message: error.message };
    const known = conditionOf(service, "Ready")?.message === obstacle.message;
    if (!known) context.cluster.record(service, { type: "Warning", ...obstacle });
    return obstacle;
  }
}

/** Whatever runs is left running. */
async function reportMissingPool(context: Context, service: MoEService, count: number): Promise<void> {
  const units = (service.status?.units ?? []).map((unit) => ({ unit }));
  const message = `there is no GPUPool named ${service.spec.pool}`;
  await writeStatus<"MoEService">(context, service, statusFields(context, service, units, count), [
    { type: "Ready", holds: false, reason: "PoolNotFound", message },
    ...standing(service, "Available"),
  ]);
}
