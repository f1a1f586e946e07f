import { durationMs } from "../../src/api/fields.js";
import type { LayoutSwitch, LayoutSwitchSpec } from "../../src/api/layout-switch.js";
import { isFinished } from "../../src/api/meta.js";
import type { UnitStatus } from "../../src/api/moe-service.js";
import type { MoEServiceSpec } from "../../src/api/moe-service-spec.js";
import type { Reconciler } from "../../src/kube/manager.js";
import { keyString, type ObjectKey } from "../../src/kube/objects.js";
import type { AgentReport, SwitchPhase, SwitchStats } from "../../src/protocol/reports.js";
import { isMemberOf, type Member, type SwitchPlan, type UnitCommand } from "../../src/protocol/unit.js";
import { sumOf } from "../../src/support/collections.js";
import type { ControllerContext } from "../shared/context.js";
import { serviceOf } from "../shared/names.js";
import { agentsOf, finishedMs, memberOf, ObservedUnit, weightsWaitMessage } from "../shared/observed-unit.js";
import { type StatusFields, timestamp, writeRunStatus } from "../shared/status.js";
import { chooseStrategy } from "./strategy.js";

/** How often an unfinished switch is requeued, to resend its command and check its deadline. */
const resendMs = 500;
/** How long a switch waits for its service, since the two may be applied together and arrive in either order. */
const serviceGraceMs = 10_000;
/** A commit cannot be undone, so it gets this long past the deadline before the unit is reloaded instead. */
const commitGraceMs = 60_000;

/** The changes to a switch's status, and the command to send to the unit once they are stored. */
type SwitchStep = StatusFields<"LayoutSwitch"> & { command?: UnitCommand };

const wait = (message: string): SwitchStep => ({ phase: "Pending", message });
const fail = (message: string): SwitchStep => ({ phase: "Failed", message });

/**
 * Runs each LayoutSwitch as a two-phase commit among its unit's agents.
 *
 * Every reconcile calls `nextStep`, which decides from the status and the agents' latest reports, and `executeStep`,
 * which stores the decision and sends the command. `whilePending` makes the plan, `whilePreparing` sends `prepare`
 * until every agent is ready, and `whileCommitting` sends `commit` until every agent has switched. A failure sends
 * `abort`. The MoEService reconciler then adopts the new layout, or reloads a unit that a failure left divided.
 */
export function layoutSwitchReconciler(context: ControllerContext): Reconciler {
  const { client, channels, switches, serviceLock } = context;
  return {
    kind: "LayoutSwitch",
    watches(enqueue) {
      const enqueueUnfinished = (service: ObjectKey): void => {
        for (const one of switches.of(service)) if (!isFinished(one)) enqueue(one.metadata);
      };
      channels.on("change", enqueueUnfinished);
      return [client.watch("MoEService", (service) => service && enqueueUnfinished(service.metadata))];
    },
    async reconcile(key) {
      const seen = client.get("LayoutSwitch", key);
      if (!seen) return undefined;
      return serviceLock.runExclusive(keyString(serviceOf(seen)), async () => {
        const layoutSwitch = client.get("LayoutSwitch", key);
        if (!layoutSwitch) return undefined;
        if (isFinished(layoutSwitch)) return void (await pruneHistory(context, serviceOf(layoutSwitch)));
        await executeStep(context, layoutSwitch, nextStep(context, layoutSwitch));
        return resendMs;
      });
    },
  };
}

function nextStep(context: ControllerContext, layoutSwitch: LayoutSwitch): SwitchStep {
  const { client, clock, allocator } = context;
  const { spec, metadata, status } = layoutSwitch;
  const now = clock.now();
  const service = client.get("MoEService", serviceOf(layoutSwitch));
  const unit = service?.status?.units.find(({ index }) => index === spec.unit);
  if (!service || service.metadata.deletionTimestamp || !unit) {
    const message = service
      ? `service ${spec.service} has no unit ${spec.unit}`
      : `there is no service ${spec.service}`;
    const early = !status?.plan && now - Date.parse(metadata.creationTimestamp) < serviceGraceMs;
    const mayCome = !service || service.status?.observedGeneration !== service.metadata.generation;
    return early && mayCome ? wait(message) : fail(message);
  }
  const observed = new ObservedUnit(context, service, unit);
  if (status?.plan) return whileInProgress(layoutSwitch, status.plan, observed, now);
  if (now > deadlineMs(layoutSwitch)) return fail(`timed out ${status?.message ?? "before it began"}`);
  const awaited = unit.target && weightsWaitMessage(service.status?.controls, observed, unit.target);
  if (awaited && unit.phase === "Serving") return wait(awaited);
  const pool = client.get("GPUPool", { name: service.spec.pool });
  return whilePending(layoutSwitch, service.spec, unit, observed, pool ? allocator.free(pool).length : 0);
}

/** A pending switch waits for earlier switches and for its unit to serve. Then it fails, or gets a plan. */
function whilePending(
  layoutSwitch: LayoutSwitch,
  service: MoEServiceSpec,
  unit: UnitStatus,
  observed: ObservedUnit,
  freeNodes: number,
): SwitchStep {
  const { spec, metadata } = layoutSwitch;
  const [first] = observed.queue;
  if (first && first.metadata.uid !== metadata.uid) return wait(`waiting for ${first.metadata.name}`);
  if (unit.phase === "Failed") return fail(`unit ${unit.index} has failed: ${unit.message}`);
  const from = unit.target;
  if (!from || unit.phase !== "Serving" || !observed.allServe(from))
    return wait(`waiting for unit ${unit.index} to serve`);

  const size = spec.nodes ?? unit.size;
  if (spec.to === from.layout && size === unit.size) {
    return { phase: "Succeeded", from: from.layout, message: `unit ${unit.index} was already in ${spec.to}` };
  }
  const members = agentsOf(observed.slots.slice(0, unit.size));
  const obstacle = whyUnsupported(spec, members, size !== unit.size);
  if (obstacle) return fail(obstacle);
  const choice = chooseStrategy(spec, service, members, freeNodes + observed.spares.length);
  if ("refusal" in choice) return fail(choice.refusal);
  const { strategy, fallbackReason } = choice;

  const slots = strategy === "surge" ? observed.spares : observed.slots;
  const missing = size - slots.length;
  if (missing > freeNodes) return fail(`it needs ${missing} more of the pool's nodes, and ${freeNodes} are free`);
  const agents = agentsOf(slots.slice(0, size));
  if (agents.length < size) return wait("waiting for the new agents to start");

  const plan = { from, to: { epoch: observed.epoch + 1, layout: spec.to, members: agents.map(memberOf) }, strategy };
  return { phase: "Preparing", from: from.layout, plan, fallbackReason, command: { type: "prepare", plan } };
}

function whyUnsupported({ to }: LayoutSwitchSpec, members: AgentReport[], resizes: boolean): string | undefined {
  for (const { capabilities } of members) {
    if (!capabilities.layouts.includes(to)) {
      const why = capabilities.limitations.map((limitation) => `; ${limitation}`).join("");
      return `the engine cannot serve ${to}, only ${capabilities.layouts.join(" or ")}${why}`;
    }
    if (resizes && !capabilities.resizes) return "the engine cannot change a unit's node count while it serves";
  }
  return undefined;
}

/** An agent that serves before the switch, after it, or both. */
interface Participant extends Member {
  agent?: AgentReport;
  lost: boolean;
  /** The agent's phase in this switch, once it has received the plan. */
  phase?: SwitchPhase;
}

/** Collects where each agent stands in a switch that has a plan, and aborts the switch if it fails. */
function whileInProgress(
  layoutSwitch: LayoutSwitch,
  plan: SwitchPlan,
  observed: ObservedUnit,
  nowMs: number,
): SwitchStep {
  const { epoch } = plan.to;
  const members = [...plan.to.members, ...plan.from.members.filter((member) => leaves(member, plan))];
  const participants = members.map((member): Participant => {
    const agent = observed.reportOf(member);
    const phase = agent?.switch?.epoch === epoch ? agent.switch.phase : undefined;
    const awaitingReport = observed.slots[member.node]?.awaitingReport || observed.spares[member.node]?.awaitingReport;
    return { ...member, agent, phase, lost: !agent && !awaitingReport };
  });
  const overdueMs = nowMs - deadlineMs(layoutSwitch);
  const step =
    layoutSwitch.status?.phase === "Committing"
      ? whileCommitting(plan, participants, overdueMs > commitGraceMs)
      : whilePreparing(plan, participants, overdueMs > 0);
  return step.phase === "Failed" ? { ...step, command: { type: "abort", epoch } } : step;
}

function whilePreparing(plan: SwitchPlan, participants: Participant[], overdue: boolean): SwitchStep {
  const fault = faultAmong(participants);
  if (fault) return fail(fault);
  const behind = participants.filter(({ phase }) => phase === undefined || phase === "preparing");
  if (overdue) return fail(`timed out while ${nodesOf(behind, participants)} prepared`);
  if (behind.length === 0) return { phase: "Committing", command: { type: "commit", epoch: plan.to.epoch } };
  return { phase: "Preparing", command: { type: "prepare", plan } };
}

function whileCommitting(plan: SwitchPlan, participants: Participant[], overdue: boolean): SwitchStep {
  const behind = participants.filter((one) => one.phase !== "committed" && !(one.lost && leaves(one, plan)));
  if (behind.length === 0) return { phase: "Succeeded", ...sumStats(participants) };
  const fault = faultAmong(participants);
  // Agents that are still committing may yet roll back, which spares the unit a reload.
  const settled = participants.some(({ lost }) => lost) || behind.every(({ phase }) => phase !== "committing");
  if (fault && settled) return fail(fault);
  if (overdue && behind.some(({ agent }) => agent)) {
    return fail(fault ?? `timed out while ${nodesOf(behind, participants)} committed`);
  }
  return { phase: "Committing", command: { type: "commit", epoch: plan.to.epoch } };
}

function deadlineMs({ metadata, spec }: LayoutSwitch): number {
  return Date.parse(metadata.creationTimestamp) + durationMs(spec.timeout);
}

function leaves({ instance }: Member, { to }: SwitchPlan): boolean {
  return !isMemberOf(to, { instance });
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

function sumStats(participants: Participant[]): Partial<SwitchStep> {
  const stats = participants.flatMap(({ agent }) => agent?.switch?.figures ?? []);
  const sum = (field: keyof SwitchStats): number => Math.round(sumOf(stats, (one) => one[field] ?? 0));
  return {
    pauseMs: Math.round(Math.max(0, ...stats.map(({ pauseMs }) => pauseMs)) * 10) / 10,
    bytesMoved: sum("weightBytesBetweenNodes") + sum("weightBytesWithinNode") + sum("kvBytes"),
    weightBytesBetweenNodes: sum("weightBytesBetweenNodes"),
    weightBytesWithinNodes: sum("weightBytesWithinNode"),
    kvBytes: sum("kvBytes"),
    requestsMoved: sum("requestsMoved"),
    // Agents of an older release do not report this, which is not the same as zero.
    tokensRecomputed: stats.some((one) => one.tokensRecomputed !== undefined) ? sum("tokensRecomputed") : undefined,
  };
}

/** Stores the status before it sends the command, so that a restarted operator knows of every command that was sent. */
async function executeStep(
  context: ControllerContext,
  layoutSwitch: LayoutSwitch,
  { command, ...step }: SwitchStep,
): Promise<void> {
  const now = context.clock.now();
  const { spec } = layoutSwitch;
  const status = { ...layoutSwitch.status, message: undefined, reason: spec.reason ?? "asked for by hand", ...step };
  if (step.plan) status.startedAt = timestamp(now);
  if (isFinished({ status })) {
    status.finishedAt = timestamp(now);
    if (status.startedAt) status.seconds = Math.round(now - Date.parse(status.startedAt)) / 1000;
  }
  const fallback = status.fallbackReason ? ` by ${status.plan?.strategy}, since ${status.fallbackReason}` : "";
  const message = status.message ?? `unit ${spec.unit}: ${status.from} to ${spec.to}${fallback}`;
  await writeRunStatus<"LayoutSwitch">(context, layoutSwitch, status, message);
  if (command) context.channels.of(serviceOf(layoutSwitch))?.send(spec.unit, command);
}

async function pruneHistory({ client, switches }: ControllerContext, key: ObjectKey): Promise<void> {
  const limit = client.get("MoEService", key)?.spec.switchHistoryLimit;
  if (limit === undefined) return;
  const newestFirst = switches
    .of(key)
    .filter(isFinished)
    .sort((a, b) => finishedMs(b) - finishedMs(a));
  for (const old of newestFirst.slice(limit)) await client.delete(old);
}
