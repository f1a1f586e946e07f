import { durationMs } from "../../src/api/fields.js";
import type { LayoutSwitch, LayoutSwitchSpec } from "../../src/api/layout-switch.js";
import { isFinished } from "../../src/api/meta.js";
import type { UnitStatus } from "../../src/api/moe-service.js";
import type { MoEServiceSpec } from "../../src/api/moe-service-spec.js";
import type { Reconciler } from "../../src/kube/manager.js";
import { keyString, type ObjectKey } from "../../src/kube/objects.js";
import type { AgentReport, SwitchPhase, SwitchStats } from "../../src/protocol/reports.js";
import type { Member, SwitchPlan, UnitCommand } from "../../src/protocol/unit.js";
import { sumOf } from "../../src/support/collections.js";
import type { ControllerContext } from "../shared/context.js";
import { withControls } from "../shared/control-channel.js";
import {
  agentsOf,
  allServe,
  finishedMs,
  memberOf,
  type ObservedUnit,
  observeUnit,
  reportOf,
  weightsAwaited,
} from "../shared/observed-unit.js";
import { type StatusFields, timestamp, writeStatus } from "../shared/status.js";
import { chooseStrategy } from "./strategy.js";

/** How often a command is said again, and a deadline looked at. */
const resendMs = 500;

/** A switch that is applied together with its service may arrive first. */
const serviceGraceMs = 10_000;

export function serviceOf({ metadata, spec }: LayoutSwitch): ObjectKey {
  return { namespace: metadata.namespace, name: spec.service };
}

export function layoutSwitchReconciler(context: ControllerContext): Reconciler {
  const { cluster, reports, switches, turns } = context;
  return {
    kind: "LayoutSwitch",
    watches(wake) {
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
      return turns.runExclusive(keyString(serviceOf(seen)), async () => {
        const request = cluster.get("LayoutSwitch", key);
        if (!request) return undefined;
        if (isFinished(request)) return void (await prune(context, serviceOf(request)));
        await carryOut(context, request, nextStep(context, request));
        return resendMs;
      });
    },
  };
}

function nextStep(context: ControllerContext, request: LayoutSwitch): SwitchStep {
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
  const view = observeUnit(context, service, unit);
  if (status?.plan) return advance(request, status.plan, view, now);
  if (now > deadlineMs(request))
    return { phase: "Failed", message: `timed out ${status?.message ?? "before it began"}` };
  const awaited = unit.target && weightsAwaited(service.status?.controls, view, unit.target);
  if (awaited && unit.phase === "Serving") return { phase: "Pending", message: awaited };
  const pool = cluster.get("GPUPool", { name: service.spec.pool });
  return begin(request, service.spec, unit, view, pool ? ledger.free(pool).length : 0);
}

/** The status is stored before the unit is told, so that a restarted operator knows of everything that was said. */
async function carryOut(
  context: ControllerContext,
  request: LayoutSwitch,
  { command, ...step }: SwitchStep,
): Promise<void> {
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

async function prune({ cluster, switches }: ControllerContext, key: ObjectKey): Promise<void> {
  const limit = cluster.get("MoEService", key)?.spec.switchHistoryLimit;
  if (limit === undefined) return;
  const newestFirst = switches
    .of(key)
    .filter(isFinished)
    .sort((a, b) => finishedMs(b) - finishedMs(a));
  for (const old of newestFirst.slice(limit)) await cluster.delete(old);
}

const wait = (message: string): SwitchStep => ({ phase: "Pending", message });
const fail = (message: string): SwitchStep => ({ phase: "Failed", message });

/** The next step of a pending switch: wait for its turn and its unit, be refused, or get a plan. */
export function begin(
  request: LayoutSwitch,
  service: MoEServiceSpec,
  unit: UnitStatus,
  view: ObservedUnit,
  freeNodes: number,
): SwitchStep {
  const { spec, metadata } = request;
  const [first] = view.queue;
  if (first && first.metadata.uid !== metadata.uid) return wait(`waiting for ${first.metadata.name}`);
  if (unit.phase === "Failed") return fail(`unit ${unit.index} has failed: ${unit.message}`);
  const from = unit.target;
  if (!from || unit.phase !== "Serving" || !allServe(view, from))
    return wait(`waiting for unit ${unit.index} to serve`);

  const size = spec.nodes ?? unit.size;
  if (spec.to === from.layout && size === unit.size) {
    return { phase: "Succeeded", from: from.layout, message: `unit ${unit.index} was already in ${spec.to}` };
  }
  const members = agentsOf(view.slots.slice(0, unit.size));
  const obstacle = whyNotThere(spec, members, size !== unit.size);
  if (obstacle) return fail(obstacle);
  const choice = chooseStrategy(spec, service, members, freeNodes + view.spares.length);
  if ("refusal" in choice) return fail(choice.refusal);
  const { strategy, fallbackReason } = choice;

  const slots = strategy === "surge" ? view.spares : view.slots;
  const missing = size - slots.length;
  if (missing > freeNodes) return fail(`it needs ${missing} more of the pool's nodes, and ${freeNodes} are free`);
  const agents = agentsOf(slots.slice(0, size));
  if (agents.length < size) return wait("waiting for the new agents to start");

  const plan = { from, to: { epoch: view.epoch + 1, layout: spec.to, members: agents.map(memberOf) }, strategy };
  return { phase: "Preparing", from: from.layout, plan, fallbackReason, command: { type: "prepare", plan } };
}

function whyNotThere({ to }: LayoutSwitchSpec, members: AgentReport[], resizes: boolean): string | undefined {
  for (const { capabilities } of members) {
    if (!capabilities.layouts.includes(to)) {
      const why = capabilities.limitations.map((limitation) => `; ${limitation}`).join("");
      return `the engine cannot serve ${to}, only ${capabilities.layouts.join(" or ")}${why}`;
    }
    if (resizes && !capabilities.resizes) return "the engine cannot change a unit's node count while it serves";
  }
  return undefined;
}

/** The changes to a switch's status, and what to tell the unit once they are stored. */
export type SwitchStep = StatusFields<"LayoutSwitch"> & { command?: UnitCommand };

/** A commit cannot be taken back, so it gets this long past the deadline before the unit is reloaded instead. */
const commitGraceMs = 60_000;

export function deadlineMs({ metadata, spec }: LayoutSwitch): number {
  return Date.parse(metadata.creationTimestamp) + durationMs(spec.timeout);
}

interface Participant extends Member {
  agent?: AgentReport;
  lost: boolean;
  /** Where it stands in this switch, if it has heard of it. */
  phase?: SwitchPhase;
}

/** The next step of a switch that is preparing or committing. */
export function advance(request: LayoutSwitch, plan: SwitchPlan, view: ObservedUnit, nowMs: number): SwitchStep {
  const { epoch } = plan.to;
  const members = [...plan.to.members, ...plan.from.members.filter((member) => leaves(member, plan))];
  const participants = members.map((member): Participant => {
    const agent = reportOf(view, member);
    const phase = agent?.switch?.epoch === epoch ? agent.switch.phase : undefined;
    const unheard = view.slots[member.node]?.unheard || view.spares[member.node]?.unheard;
    return { ...member, agent, phase, lost: !agent && !unheard };
  });
  const overdueMs = nowMs - deadlineMs(request);
  const step =
    request.status?.phase === "Committing"
      ? whileCommitting(plan, participants, overdueMs > commitGraceMs)
      : whilePreparing(plan, participants, overdueMs > 0);
  return step.phase === "Failed" ? { ...step, command: { type: "abort", epoch } } : step;
}

function whilePreparing(plan: SwitchPlan, participants: Participant[], overdue: boolean): SwitchStep {
  const fault = faultAmong(participants);
  if (fault) return { phase: "Failed", message: fault };
  const behind = participants.filter(({ phase }) => phase === undefined || phase === "preparing");
  if (overdue) return { phase: "Failed", message: `timed out while ${nodesOf(behind, participants)} prepared` };
  if (behind.length === 0) return { phase: "Committing", command: { type: "commit", epoch: plan.to.epoch } };
  return { phase: "Preparing", command: { type: "prepare", plan } };
}

function whileCommitting(plan: SwitchPlan, participants: Participant[], overdue: boolean): SwitchStep {
  const behind = participants.filter((one) => one.phase !== "committed" && !(one.lost && leaves(one, plan)));
  if (behind.length === 0) return { phase: "Succeeded", ...total(participants) };
  const fault = faultAmong(participants);
  // Agents that are still committing may yet roll back, which spares the unit a reload.
  const settled = participants.some(({ lost }) => lost) || behind.every(({ phase }) => phase !== "committing");
  if (fault && settled) return { phase: "Failed", message: fault };
  if (overdue && behind.some(({ agent }) => agent)) {
    return { phase: "Failed", message: fault ?? `timed out while ${nodesOf(behind, participants)} committed` };
  }
  return { phase: "Committing", command: { type: "commit", epoch: plan.to.epoch } };
}

function leaves({ instance }: Member, { to }: SwitchPlan): boolean {
  return !to.members.some((member) => member.instance === instance);
}

function faultAmong(participants: Participant[]): string | undefined {
  const lost = participants.find((one) => one.lost);
  if (lost) return `the agent of node ${lost.node} was lost`;
  const broken =
    participants.find(({ phase }) => phase === "failed" || phase === "aborted") ??
    participants.find(({ agent }) => agent?.phase === "failed");
  if (!broken) return undefined;
  const cause = (broken.phase && broken.agent?.switch?.error) ?? broken.agent?.failure?.message ?? "it was aborted";
  return `node ${broken.node}: ${cause}`;
}

function nodesOf(some: Participant[], all: Participant[]): string {
  const nodes = [...new Set((some.length > 0 ? some : all).map(({ node }) => node))];
  return `${nodes.length === 1 ? "node" : "nodes"} ${nodes.join(", ")}`;
}

function total(participants: Participant[]): Partial<SwitchStep> {
  const figures = participants.flatMap(({ agent }) => agent?.switch?.figures ?? []);
  const sum = (field: keyof SwitchStats): number => Math.round(sumOf(figures, (one) => one[field] ?? 0));
  return {
    pauseMs: Math.round(Math.max(0, ...figures.map(({ pauseMs }) => pauseMs)) * 10) / 10,
    bytesMoved: sum("weightBytesBetweenNodes") + sum("weightBytesWithinNode") + sum("kvBytes"),
    weightBytesBetweenNodes: sum("weightBytesBetweenNodes"),
    weightBytesWithinNodes: sum("weightBytesWithinNode"),
    kvBytes: sum("kvBytes"),
    requestsMoved: sum("requestsMoved"),
    // Agents of an older release do not count them, which is not the same as none.
    tokensRecomputed: figures.some((one) => one.tokensRecomputed !== undefined) ? sum("tokensRecomputed") : undefined,
  };
}
