import type { LayoutSwitch } from "../../src/api/layout-switch.js";
import { isFinished } from "../../src/api/meta.js";
import type { MoEService, UnitStatus } from "../../src/api/moe-service.js";
import { isOwnedBy, type Pod } from "../../src/kube/objects.js";
import type { AgentReport } from "../../src/protocol/reports.js";
import type { Arrangement, Member } from "../../src/protocol/unit.js";
import { isRunning } from "../pods/health.js";
import type { Context } from "./context.js";
import { comesFrom } from "./inbox.js";
import { agentName } from "./names.js";

export interface Slot {
  index: number;
  node: string;
  pod?: Pod;
  /** The latest report of the pod's process, if that is alive. */
  agent?: AgentReport;
  /** The pod runs and has not reported, but the operator has not listened for long enough to call it lost. */
  unheard: boolean;
}

/** All that is observed of a unit. Planners see nothing else. */
export interface UnitView {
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

export function viewUnit(context: Context, service: MoEService, unit: UnitStatus): UnitView {
  const inbox = context.reports.of(service.metadata);
  const reports = (inbox?.agents ?? []).map(({ report }) => report).filter((report) => report.unit === unit.index);
  const slotOn = (node: string, index: number): Slot => {
    const name = agentName(service.metadata, unit.index, index, node);
    const found = context.cluster.get("Pod", { namespace: service.metadata.namespace, name });
    const pod = found && isOwnedBy(found, service) ? found : undefined;
    const running = pod !== undefined && isRunning(pod);
    const agent = running
      ? reports.findLast((report) => comesFrom(report, { unit: unit.index, slot: index, node }))
      : undefined;
    return { index, node, pod, agent, unheard: running && !agent && inbox?.hearing !== "listening" };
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
  context: Context,
  service: MoEService,
  unit: UnitStatus,
): Pick<UnitView, "queue" | "history"> {
  const switches = context.switches.of(service.metadata).filter(({ spec }) => spec.unit === unit.index);
  return {
    queue: switches.filter((one) => !isFinished(one)).sort(byTurn),
    history: switches.filter(isFinished).sort((a, b) => finishedMs(a) - finishedMs(b)),
  };
}

export function isUnderWay(one: LayoutSwitch | undefined): boolean {
  return one?.status?.phase === "Preparing" || one?.status?.phase === "Committing";
}

export function finishedMs({ status, metadata }: LayoutSwitch): number {
  return Date.parse(status?.finishedAt ?? metadata.creationTimestamp);
}

function byTurn(a: LayoutSwitch, b: LayoutSwitch): number {
  return (
    Number(isUnderWay(b)) - Number(isUnderWay(a)) ||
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
export function reportOf({ slots, spares }: UnitView, { node, instance }: Member): AgentReport | undefined {
  return [slots[node]?.agent, spares[node]?.agent].find((agent) => agent?.instance === instance);
}

export function serves(agent: AgentReport | undefined, { epoch }: Arrangement): boolean {
  return agent?.phase === "serving" && agent.arrangement?.epoch === epoch;
}

export function allServe(view: UnitView, arrangement: Arrangement): boolean {
  return arrangement.members.every((member) => serves(reportOf(view, member), arrangement));
}
