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

export interface Slot {
  index: number;
  node: string;
  pod?: Pod;
  /** The latest report of the pod's process, if that is alive. */
  agent?: AgentReport;
  /** The pod runs and has not reported, but the operator has not listened for long enough to call it lost. */
  awaitingReport: boolean;
}

/** All that is observed of a unit. Planners see nothing else. */
export interface ObservedUnit {
  slots: Slot[];
  /** The pods that take over the slots in a surge. */
  spares: Slot[];
  /** Unfinished switches, in the order of their turns. */
  queue: LayoutSwitch[];
  /** Finished switches, oldest first. */
  history: LayoutSwitch[];
  /** The highest epoch that anyone is known to have used. */
  epoch: number;
}

export function observeUnit(context: ControllerContext, service: MoEService, unit: UnitStatus): ObservedUnit {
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
  const slots = unit.nodes.map(slotOn);
  const spares = (unit.spareNodes ?? []).map(slotOn);
  const { queue, history } = switchesOf(context, service, unit);
  const epochs = [...queue, ...history].map(({ status }) => status?.plan?.to.epoch ?? 0);
  return {
    slots,
    spares,
    queue,
    history,
    epoch: Math.max(unit.epoch, ...epochs, ...reports.map(({ epoch }) => epoch)),
  };
}

export function switchesOf(
  context: ControllerContext,
  service: MoEService,
  unit: UnitStatus,
): Pick<ObservedUnit, "queue" | "history"> {
  const switches = context.switches.of(service.metadata).filter(({ spec }) => spec.unit === unit.index);
  return {
    queue: switches.filter((one) => !isFinished(one)).sort(inQueueOrder),
    history: switches.filter(isFinished).sort((a, b) => finishedMs(a) - finishedMs(b)),
  };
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

export function memberOf({ node, instance }: Member): Member {
  return { node, instance };
}

/** The member's report, unless it is lost or another process has its slot. */
export function reportOf({ slots, spares }: ObservedUnit, { node, instance }: Member): AgentReport | undefined {
  return [slots[node]?.agent, spares[node]?.agent].find((agent) => agent?.instance === instance);
}

export function serves(agent: AgentReport | undefined, { epoch }: Arrangement): boolean {
  return agent?.phase === "serving" && agent.arrangement?.epoch === epoch;
}

export function allServe(observed: ObservedUnit, arrangement: Arrangement): boolean {
  return arrangement.members.every((member) => serves(reportOf(observed, member), arrangement));
}

/** Where the members of a unit stand with their weights. */
export class UnitWeights {
  private readonly agents: (AgentReport | undefined)[];
  private readonly latest: WeightUpdateProgress | undefined;
  /** Each member's part in the latest attempt, if it has heard of that. */
  private readonly parts: (WeightUpdateProgress | undefined)[];

  constructor(
    observed: ObservedUnit,
    private readonly target: Arrangement,
  ) {
    this.agents = target.members.map((member) => reportOf(observed, member));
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

/** What a switch must wait for, so that all its members hold the same weights from start to end. */
export function weightsWaitMessage(
  controls: ControlsStatus | undefined,
  observed: ObservedUnit,
  target: Arrangement,
): string | undefined {
  const weights = controls?.update?.weights ?? controls?.weights ?? initialWeights;
  const settled = !controls?.update && new UnitWeights(observed, target).holds(weights);
  return settled ? undefined : `waiting for the update to weights ${weights.version}`;
}
