import type { UnitStatus } from "../../src/api/moe-service.js";
import { podProblem } from "../../src/kube/pod-status.js";
import type { AgentReport } from "../../src/protocol/reports.js";
import type { Arrangement } from "../../src/protocol/unit.js";
import {
  agentsOf,
  allServe,
  memberOf,
  type ObservedUnit,
  reportOf,
  type Slot,
  serves,
} from "../shared/observed-unit.js";
import { timestamp } from "../shared/status.js";
import { following, recovering, type UnitAction, type UnitPlan, type UnitPlanInput, warning } from "./unit-plan.js";

/** Closes the gap between the target and what the agents report, while no switch is under way. */
export function planServing(stored: UnitStatus, situation: UnitPlanInput): UnitPlan {
  const { view } = situation;
  const slots = view.slots.slice(0, stored.size);
  const absent = slots.filter(({ agent }) => !agent);
  if (stored.target && absent.length > 0 && absent.every(({ unheard }) => unheard)) return { unit: stored, steps: [] };

  const unit = { ...stored, drainingSince: undefined, message: undefined };
  const plan =
    absent.length > 0 ? whileIncomplete(unit, absent, situation) : whileComplete(unit, agentsOf(slots), situation);
  return { ...plan, steps: [...abortLeftovers(view), ...plan.steps] };
}

/** A switch that failed or was deleted may have left agents prepared for it. */
function abortLeftovers({ slots }: ObservedUnit): UnitAction[] {
  const left = agentsOf(slots).find(({ switch: last }) => last?.phase === "preparing" || last?.phase === "prepared");
  const committing = agentsOf(slots).some(({ switch: last }) => last?.phase === "committing");
  return left?.switch && !committing ? [{ type: "send", command: { type: "abort", epoch: left.switch.epoch } }] : [];
}

function whileIncomplete(unit: UnitStatus, absent: Slot[], situation: UnitPlanInput): UnitPlan {
  const problems = absent.flatMap(({ node, pod }) => {
    const fault = situation.nodeFault(node);
    return (fault && `node ${node} ${fault}`) ?? (pod && podProblem(pod)) ?? [];
  });
  const message = problems[0] ?? `waiting for the agent on ${absent.map(({ node }) => node).join(", ")}`;
  return { unit: { ...unit, phase: hasSurvivors(unit, situation.view) ? "Degraded" : "Starting", message }, steps: [] };
}

/** In `tp` each node serves on its own. */
function hasSurvivors({ target }: UnitStatus, view: ObservedUnit): boolean {
  return target?.layout === "tp" && target.members.some((member) => serves(reportOf(view, member), target));
}

function whileComplete(unit: UnitStatus, agents: AgentReport[], situation: UnitPlanInput): UnitPlan {
  const { view, nowMs } = situation;
  const { target } = unit;
  if (!target) return load({ ...unit, recoveredAt: timestamp(nowMs) }, agents, situation);

  if (needsProbes(unit, agents, situation)) return load(unit, agents, situation);

  const intact = target.members.length === agents.length && target.members.every((member) => reportOf(view, member));
  const failure = intact ? gravestFailure(agents, target) : undefined;
  const onCourse = intact && !failure ? whileOnCourse(unit, target, agents, situation) : undefined;
  if (onCourse) return onCourse;

  const message = failure?.message ?? (intact ? "its agents are in different layouts" : "an agent was replaced");
  const next = recovering(unit, nowMs, failure?.permanent && !isFixable(unit, situation));
  if (next) {
    const plan = load({ ...next, lastFailure: message }, agents, situation);
    return { ...plan, steps: [warning("Reloading", `unit ${unit.index}: ${message}`), ...plan.steps] };
  }
  const waiting = hasSurvivors(unit, view) ? "Degraded" : "Starting";
  return { unit: { ...unit, phase: failure?.permanent ? "Failed" : waiting, message }, steps: [] };
}

/** Only a load under `auto` times both layouts, and without those times the policy could never switch. */
function needsProbes({ followed, layout }: UnitStatus, agents: AgentReport[], { spec }: UnitPlanInput): boolean {
  if (spec.engine !== "builtin" || spec.layout !== "auto" || followed.layout === "auto") return false;
  return !agents.some(({ signals }) => signals.steps.some((step) => step.source === "probe" && step.layout !== layout));
}

/** The plan for a unit that has all of its target's members, unless they have parted ways. */
function whileOnCourse(
  unit: UnitStatus,
  target: Arrangement,
  agents: AgentReport[],
  { view, spec }: UnitPlanInput,
): UnitPlan | undefined {
  const commit = agents.find((agent) => agent.switch?.phase === "committing")?.switch;
  if (commit) {
    // A commit whose LayoutSwitch was deleted may finish. One whose LayoutSwitch has failed is stuck.
    const stuck = view.history.some(({ status }) => status?.plan?.to.epoch === commit.epoch);
    return stuck ? undefined : { unit: { ...unit, phase: "Switching" }, steps: [] };
  }
  if (allServe(view, target)) return { unit: { ...unit, phase: "Serving" }, steps: [] };
  if (!agents.every((agent) => agent.epoch < target.epoch || agent.arrangement?.epoch === target.epoch))
    return undefined;
  return { unit: { ...unit, phase: "Loading" }, steps: [loadCommand(target, spec.layout === "auto")] };
}

/** One agent's bad shard makes the others fail too, so a permanent failure is the cause. */
function gravestFailure(agents: AgentReport[], target: Arrangement): AgentReport["failure"] {
  const failures = agents.flatMap(({ phase, epoch, failure }) => {
    if (phase !== "failed" || !failure || epoch < target.epoch) return [];
    // What failed at a later epoch was a switch, which says nothing against loading the target.
    return { ...failure, permanent: failure.permanent && epoch === target.epoch };
  });
  return failures.find(({ permanent }) => permanent) ?? failures[0];
}

/** The spec now asks for another layout than the one that failed. */
function isFixable(unit: UnitStatus, { spec }: UnitPlanInput): boolean {
  return following(unit, spec).layout !== unit.layout;
}

function load(unit: UnitStatus, agents: AgentReport[], { spec }: UnitPlanInput): UnitPlan {
  const wanted = following(unit, spec).layout;
  const avoided = agents.flatMap(({ capabilities }) => capabilities.avoids ?? []);
  const offered = (agents[0]?.capabilities.layouts ?? []).filter((layout) => !avoided.includes(layout));
  const layout = spec.layout === "auto" && !offered.includes(wanted) ? (offered[0] ?? wanted) : wanted;
  const target = { epoch: unit.epoch + 1, layout, members: agents.map(memberOf) };
  const followed = { ...unit.followed, layout: spec.layout };
  return {
    unit: { ...unit, phase: "Loading", layout, followed, epoch: target.epoch, target },
    steps: [loadCommand(target, spec.layout === "auto")],
  };
}

function loadCommand(to: Arrangement, calibrate: boolean): UnitAction {
  return { type: "send", command: { type: "load", to, calibrate } };
}
