import type { LayoutSwitch } from "../../src/api/layout-switch.js";
import { durationMs } from "../../src/api/values.js";
import type { AgentReport, SwitchFigures, SwitchPhase } from "../../src/protocol/reports.js";
import type { Command, Member, SwitchPlan } from "../../src/protocol/unit.js";
import { sumOf } from "../../src/support/collections.js";
import type { StatusFields } from "../shared/status.js";
import { reportOf, type UnitView } from "../shared/unit-view.js";

/** The changes to a switch's status, and what to tell the unit once they are stored. */
export type SwitchStep = StatusFields<"LayoutSwitch"> & { command?: Command };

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
export function advance(request: LayoutSwitch, plan: SwitchPlan, view: UnitView, nowMs: number): SwitchStep {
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
  const sum = (field: keyof SwitchFigures): number => Math.round(sumOf(figures, (one) => one[field] ?? 0));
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
