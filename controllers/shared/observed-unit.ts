import type { LayoutSwitch } from "../../src/api/layout-switch.js";
import { isFinished } from "../../src/api/meta.js";
import type { ControlsStatus, MoEService, UnitStatus } from "../../src/api/moe-service.js";
import { isOwnedBy, type Pod } from "../../src/kube/objects.js";
import { isRunning } from "../../src/kube/pod-status.js";
import { initialWeights, type WeightsRef, type WeightUpdateProgress } from "../../src/protocol/controls.js";
import type { AgentReport } from "../../src/protocol/reports.js";
import type { Arrangement, Member, UnitCommand } from "../../src/protocol/unit.js";
import { minBy } from "../../src/support/collections.js";
import type { ControllerContext } from "./context.js";
import { agentName } from "./names.js";
import { isReportOf } from "./service-channel.js";

/** One node index of a unit, with the node, pod and agent that fill it. */
export interface Slot {
  index: number;
  node: string;
  pod?: Pod;
  /** The latest report of the pod's process, if that is alive. */
  agent?: AgentReport;
  /** Whether the pod runs without reporting, and the operator has not listened for long enough to call it lost. */
  awaitingReport: boolean;
}

/** A snapshot of a unit's pods, agent reports and LayoutSwitches. It is all that the planners see of the unit. */
export class ObservedUnit {
  readonly slots: Slot[];
  /** The pods that replace `slots` when a `surge` succeeds. */
  readonly spares: Slot[];
  /** Unfinished switches, in the order in which they run. */
  readonly queue: LayoutSwitch[];
  /** Finished switches, oldest first. */
  readonly history: LayoutSwitch[];
  /** The highest epoch that the status, a switch or an agent is known to have used. */
  readonly epoch: number;

  constructor(context: ControllerContext, service: MoEService, unit: UnitStatus) {
    const channel = context.channels.of(service.metadata);
    const reports = (channel?.agents ?? []).map(({ report }) => report).filter((report) => report.unit === unit.index);
    const slotOn = (node: string, index: number): Slot => {
      const place = { unit: unit.index, slot: index, node };
      const name = agentName(service.metadata, place);
      const found = context.client.get("Pod", { namespace: service.metadata.namespace, name });
      const pod = found && isOwnedBy(found, service) ? found : undefined;
      const running = pod !== undefined && isRunning(pod);
      const agent = running ? reports.findLast((report) => isReportOf(report, place)) : undefined;
      return { index, node, pod, agent, awaitingReport: running && !agent && channel?.listenState !== "listening" };
    };
    this.slots = unit.nodes.map(slotOn);
    this.spares = (unit.spareNodes ?? []).map(slotOn);
    ({ queue: this.queue, history: this.history } = switchesOf(context, service, unit));
    const epochs = [...this.queue, ...this.history].map(({ status }) => status?.plan?.to.epoch ?? 0);
    this.epoch = Math.max(unit.epoch, ...epochs, ...reports.map(({ epoch }) => epoch));
  }

  /** The member's latest report, unless the member is lost or another process has taken its slot. */
  reportOf({ node, instance }: Member): AgentReport | undefined {
    return [this.slots[node]?.agent, this.spares[node]?.agent].find((agent) => agent?.instance === instance);
  }

  allServe(arrangement: Arrangement): boolean {
    return arrangement.members.every((member) => serves(this.reportOf(member), arrangement));
  }
}

export function switchesOf(
  { switches }: ControllerContext,
  service: MoEService,
  unit: UnitStatus,
): Pick<ObservedUnit, "queue" | "history"> {
  const own = switches.of(service.metadata).filter(({ spec }) => spec.unit === unit.index);
  const history = own.filter(isFinished).sort((a, b) => finishedMs(a) - finishedMs(b));
  return { queue: own.filter((one) => !isFinished(one)).sort(inQueueOrder), history };
}

export function isInProgress(one: LayoutSwitch | undefined): boolean {
  return one?.status?.phase === "Preparing" || one?.status?.phase === "Committing";
}

export function finishedMs({ status, metadata }: LayoutSwitch): number {
  return Date.parse(status?.finishedAt ?? metadata.creationTimestamp);
}

function inQueueOrder(a: LayoutSwitch, b: LayoutSwitch): number {
  return (
    Number(isInProgress(b)) - Number(isInProgress(a)) ||
    Date.parse(a.metadata.creationTimestamp) - Date.parse(b.metadata.creationTimestamp) ||
    a.metadata.name.localeCompare(b.metadata.name)
  );
}

export function agentsOf(slots: Slot[]): AgentReport[] {
  return slots.flatMap(({ agent }) => agent ?? []);
}

/** Whether any of these slots' agents is in the middle of committing a switch. */
export function isCommitting(slots: Slot[]): boolean {
  return slots.some(({ agent }) => agent?.switch?.phase === "committing");
}

export function memberOf({ node, instance }: Member): Member {
  return { node, instance };
}

export function serves(agent: AgentReport | undefined, { epoch }: Arrangement): boolean {
  return agent?.phase === "serving" && agent.arrangement?.epoch === epoch;
}

/** Tracks how far a unit's agents are in a weight update, and picks the next command. */
export class UnitWeights {
  private readonly agents: (AgentReport | undefined)[];
  private readonly latest: WeightUpdateProgress | undefined;
  /** Each agent's progress in the latest attempt, if it has received that. */
  private readonly parts: (WeightUpdateProgress | undefined)[];

  constructor(
    observed: ObservedUnit,
    private readonly target: Arrangement,
  ) {
    this.agents = target.members.map((member) => observed.reportOf(member));
    const updates = this.agents.map((agent) => (agent?.update?.epoch === target.epoch ? agent.update : undefined));
    this.latest = minBy(updates, (update) => -(update?.attempt ?? 0));
    this.parts = updates.map((update) => (update?.attempt === this.latest?.attempt ? update : undefined));
  }

  holds({ serial }: WeightsRef): boolean {
    return !this.some("applying") && this.agents.every((agent) => (agent?.weights ?? initialWeights).serial === serial);
  }

  hasStaged({ serial }: WeightsRef): boolean {
    return this.parts.every(
      (part) => part?.serial === serial && ["staged", "applying", "applied"].includes(part.phase),
    );
  }

  /** Why the latest attempt at these weights failed, if it did. */
  failure({ serial }: WeightsRef): WeightUpdateProgress["failure"] {
    return this.parts.find((part) => part?.serial === serial && part.failure)?.failure;
  }

  /** The command that brings the unit nearer to `weights`. */
  next(weights: WeightsRef, may: { begin: boolean; apply: boolean }): UnitCommand | undefined {
    const { epoch } = this.target;
    const attempt = this.latest?.attempt ?? 0;
    if (this.some("staging", "staged")) {
      if (this.some("applying", "applied")) return { type: "apply", epoch, attempt };
      const hopeless = this.some("failed", "discarded") || this.latest?.serial !== weights.serial;
      if (hopeless) return { type: "discard", epoch, attempt };
      if (!this.hasStaged(weights)) return { type: "stage", epoch, attempt, weights };
      return may.apply ? { type: "apply", epoch, attempt } : undefined;
    }
    if (this.some("applying") || this.holds(weights) || !may.begin) return undefined;
    return { type: "stage", epoch, attempt: attempt + 1, weights };
  }

  private some(...phases: WeightUpdateProgress["phase"][]): boolean {
    return this.parts.some((part) => part && phases.includes(part.phase));
  }
}

/** Says which weight update a switch must wait for, since its agents must hold the same weights from start to end. */
export function weightsWaitMessage(
  controls: ControlsStatus | undefined,
  observed: ObservedUnit,
  target: Arrangement,
): string | undefined {
  const weights = controls?.update?.weights ?? controls?.weights ?? initialWeights;
  const settled = !controls?.update && new UnitWeights(observed, target).holds(weights);
  return settled ? undefined : `waiting for the update to weights ${weights.version}`;
}
