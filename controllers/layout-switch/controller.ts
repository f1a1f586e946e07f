import type { LayoutSwitch } from "../../src/api/layout-switch.js";
import { isFinished } from "../../src/api/meta.js";
import type { Controller } from "../../src/kube/manager.js";
import { keyText, type ObjectKey } from "../../src/kube/objects.js";
import type { Context } from "../shared/context.js";
import { withControls } from "../shared/control-line.js";
import { timestamp, writeStatus } from "../shared/status.js";
import { finishedMs, viewUnit } from "../shared/unit-view.js";
import { weightsAwaited } from "../shared/unit-weights.js";
import { begin } from "./begin.js";
import { advance, deadlineMs, type SwitchStep } from "./plan.js";

/** How often a command is said again, and a deadline looked at. */
const resendMs = 500;

/** A switch that is applied together with its service may arrive first. */
const serviceGraceMs = 10_000;

export function serviceOf({ metadata, spec }: LayoutSwitch): ObjectKey {
  return { namespace: metadata.namespace, name: spec.service };
}

export function switchController(context: Context): Controller {
  const { cluster, reports, switches, turns } = context;
  return {
    kind: "LayoutSwitch",
    triggers(wake) {
      const wakeUnfinished = (service: ObjectKey): void => {
        for (const one of switches.of(service)) if (!isFinished(one)) wake(one.metadata);
      };
      return [
        reports.onChange(wakeUnfinished),
        cluster.watch("MoEService", (service) => service && wakeUnfinished(service.metadata)),
      ];
    },
    async reconcile(key) {
      const seen = cluster.get("LayoutSwitch", key);
      if (!seen) return undefined;
      return turns.take(keyText(serviceOf(seen)), async () => {
        const request = cluster.get("LayoutSwitch", key);
        if (!request) return undefined;
        if (isFinished(request)) return void (await prune(context, serviceOf(request)));
        await carryOut(context, request, nextStep(context, request));
        return resendMs;
      });
    },
  };
}

function nextStep(context: Context, request: LayoutSwitch): SwitchStep {
  const { cluster, clock, ledger } = context;
  const { spec, metadata, status } = request;
  const now = clock.now();
  const service = cluster.get("MoEService", serviceOf(request));
  const unit = service?.status?.units.find(({ index }) => index === spec.unit);
  if (!service || service.metadata.deletionTimestamp || !unit) {
    const message = service
      ? `service ${spec.service} has no unit ${spec.unit}`
      : `there is no service ${spec.service}`;
    const early = !status?.plan && now - Date.parse(metadata.creationTimestamp) < serviceGraceMs;
    const mayCome = !service || service.status?.observedGeneration !== service.metadata.generation;
    return { phase: early && mayCome ? "Pending" : "Failed", message };
  }
  const view = viewUnit(context, service, unit);
  if (status?.plan) return advance(request, status.plan, view, now);
  if (now > deadlineMs(request))
    return { phase: "Failed", message: `timed out ${status?.message ?? "before it began"}` };
  const awaited = unit.target && weightsAwaited(service.status?.controls, view, unit.target);
  if (awaited && unit.phase === "Serving") return { phase: "Pending", message: awaited };
  const pool = cluster.get("GPUPool", { name: service.spec.pool });
  return begin(request, service.spec, unit, view, pool ? ledger.free(pool).length : 0);
}

/** The status is stored before the unit is told, so that a restarted operator knows of everything that was said. */
async function carryOut(context: Context, request: LayoutSwitch, { command, ...step }: SwitchStep): Promise<void> {
  const now = context.clock.now();
  const { spec } = request;
  const status = { ...request.status, message: undefined, reason: spec.reason ?? "asked for by hand", ...step };
  if (step.plan) status.startedAt = timestamp(now);
  const finished = isFinished({ status });
  if (finished) {
    status.finishedAt = timestamp(now);
    if (status.startedAt) status.seconds = Math.round(now - Date.parse(status.startedAt)) / 1000;
  }
  const succeeded = status.phase === "Succeeded";
  const fallback = status.fallbackReason ? ` by ${status.plan?.strategy}, since ${status.fallbackReason}` : "";
  const message = status.message ?? `unit ${spec.unit}: ${status.from} to ${spec.to}${fallback}`;
  await writeStatus<"LayoutSwitch">(context, request, status, [
    { type: "Succeeded", holds: succeeded, reason: status.phase, message },
  ]);
  const controls = context.cluster.get("MoEService", serviceOf(request))?.status?.controls;
  if (command) context.reports.of(serviceOf(request))?.send(spec.unit, withControls(command, controls));
  if (!finished) return;
  context.cluster.record(request, { type: succeeded ? "Normal" : "Warning", reason: status.phase, message });
}

async function prune({ cluster, switches }: Context, key: ObjectKey): Promise<void> {
  const limit = cluster.get("MoEService", key)?.spec.switchHistoryLimit;
  if (limit === undefined) return;
  const newestFirst = switches
    .of(key)
    .filter(isFinished)
    .sort((a, b) => finishedMs(b) - finishedMs(a));
  for (const old of newestFirst.slice(limit)) await cluster.delete(old);
}
