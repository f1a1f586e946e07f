import type { UnitStatus } from "../../src/api/moe-service.js";
import type { MoEServiceSpec } from "../../src/api/moe-service-spec.js";
import { podProblem } from "../../src/kube/pod-status.js";
import type { AgentReport } from "../../src/protocol/reports.js";
import type { Arrangement } from "../../src/protocol/unit.js";
import { agentsOf, isCommitting, memberOf, type ObservedUnit, type Slot, serves } from "../shared/observed-unit.js";
import { timestamp } from "../shared/status.js";
import {
  type UnitAction,
  type UnitPlan,
  type UnitPlanInput,
  warning,
  withRecoveryCounted,
  withSpecApplied,
} from "./unit-plan.js";

/** Loads or reloads a unit until its agents report that they serve its target. No switch is in progress here. */
export function planServing(stored: UnitStatus, input: UnitPlanInput): UnitPlan {
  const { observed } = input;
  const slots = observed.slots.slice(0, stored.size);
  const absent = slots.filter(({ agent }) => !agent);
  if (stored.target && absent.length > 0 && absent.every(({ awaitingReport }) => awaitingReport))
    return { unit: stored, actions: [] };

  const unit = { ...stored, drainingSince: undefined, message: undefined };
  const plan =
    absent.length > 0 ? planWithAgentsMissing(unit, absent, input) : planWithAllAgents(unit, agentsOf(slots), input);
  return { ...plan, actions: [...abortLeftovers(observed), ...plan.actions] };
}

/** A switch that failed or was deleted may have left agents prepared for it. */
function abortLeftovers({ slots }: ObservedUnit): UnitAction[] {
  const left = agentsOf(slots).find(({ switch: last }) => last?.phase === "preparing" || last?.phase === "prepared");
  if (!left?.switch || isCommitting(slots)) return [];
  return [{ type: "send", command: { type: "abort", epoch: left.switch.epoch } }];
}

function planWithAgentsMissing(unit: UnitStatus, absent: Slot[], input: UnitPlanInput): UnitPlan {
  const problems = absent.flatMap(({ node, pod }) => {
    const fault = input.nodeFault(node);
    return (fault && `node ${node} ${fault}`) ?? (pod && podProblem(pod)) ?? [];
  });
  const message = problems[0] ?? `waiting for the agent on ${absent.map(({ node }) => node).join(", ")}`;
  return {
    unit: { ...unit, phase: hasSurvivors(unit, input.observed) ? "Degraded" : "Starting", message },
    actions: [],
  };
}

/** Whether some agents still serve. That is possible only in `tp`, where each node is a replica of its own. */
function hasSurvivors({ target }: UnitStatus, observed: ObservedUnit): boolean {
  return target?.layout === "tp" && target.members.some((member) => serves(observed.reportOf(member), target));
}

function planWithAllAgents(unit: UnitStatus, agents: AgentReport[], input: UnitPlanInput): UnitPlan {
  const { observed, nowMs } = input;
  const { target } = unit;
  if (!target) return load({ ...unit, recoveredAt: timestamp(nowMs) }, agents, input);

  if (needsProbes(unit, agents, input)) return load(unit, agents, input);

  const intact = target.members.length === agents.length && target.members.every((member) => observed.reportOf(member));
  const failure = intact ? rootFailure(agents, target) : undefined;
  const unbroken = intact && !failure ? planWithSameMembers(unit, target, agents, input) : undefined;
  if (unbroken) return unbroken;

  const message = failure?.message ?? (intact ? "its agents are in different layouts" : "an agent was replaced");
  // A failure is no longer permanent once the spec asks for another layout than the one that failed.
  const fixable = withSpecApplied(unit, input.spec).layout !== unit.layout;
  const next = withRecoveryCounted(unit, nowMs, failure?.permanent && !fixable);
  if (next) {
    const plan = load({ ...next, lastFailure: message }, agents, input);
    return { ...plan, actions: [warning("Reloading", `unit ${unit.index}: ${message}`), ...plan.actions] };
  }
  const waiting = hasSurvivors(unit, observed) ? "Degraded" : "Starting";
  return { unit: { ...unit, phase: failure?.permanent ? "Failed" : waiting, message }, actions: [] };
}

/** Only a load under `auto` times both layouts, and without those times the policy could never switch. */
function needsProbes({ followed, layout }: UnitStatus, agents: AgentReport[], { spec }: UnitPlanInput): boolean {
  if (spec.engine !== "builtin" || spec.layout !== "auto" || followed.layout === "auto") return false;
  return !agents.some(({ signals }) => signals.steps.some((step) => step.source === "probe" && step.layout !== layout));
}

/** Plans a unit that has all of its target's members. Returns nothing if they have diverged and need a reload. */
function planWithSameMembers(
  unit: UnitStatus,
  target: Arrangement,
  agents: AgentReport[],
  { observed, spec }: UnitPlanInput,
): UnitPlan | undefined {
  const commit = agents.find((agent) => agent.switch?.phase === "committing")?.switch;
  if (commit) {
    // A commit whose LayoutSwitch was deleted may finish. One whose LayoutSwitch has failed is stuck.
    const stuck = observed.history.some(({ status }) => status?.plan?.to.epoch === commit.epoch);
    return stuck ? undefined : { unit: { ...unit, phase: "Switching" }, actions: [] };
  }
  if (observed.allServe(target)) return { unit: { ...unit, phase: "Serving" }, actions: [] };
  if (!agents.every((agent) => agent.epoch < target.epoch || agent.arrangement?.epoch === target.epoch))
    return undefined;
  return { unit: { ...unit, phase: "Loading" }, actions: [loadCommand(target, spec)] };
}

/** The failure to report. One agent's bad shard makes the others fail too, so a permanent failure is the cause. */
function rootFailure(agents: AgentReport[], target: Arrangement): AgentReport["failure"] {
  const failures = agents.flatMap(({ phase, epoch, failure }) => {
    if (phase !== "failed" || !failure || epoch < target.epoch) return [];
    // A failure at a later epoch was a switch's, which does not mean that loading the target would fail.
    return { ...failure, permanent: failure.permanent && epoch === target.epoch };
  });
  return failures.find(({ permanent }) => permanent) ?? failures[0];
}

function load(unit: UnitStatus, agents: AgentReport[], { spec }: UnitPlanInput): UnitPlan {
  const wanted = withSpecApplied(unit, spec).layout;
  const avoided = agents.flatMap(({ capabilities }) => capabilities.avoids ?? []);
  const offered = (agents[0]?.capabilities.layouts ?? []).filter((layout) => !avoided.includes(layout));
  const layout = spec.layout === "auto" && !offered.includes(wanted) ? (offered[0] ?? wanted) : wanted;
  const target = { epoch: unit.epoch + 1, layout, members: agents.map(memberOf) };
  const followed = { ...unit.followed, layout: spec.layout };
  return {
    unit: { ...unit, phase: "Loading", layout, followed, epoch: target.epoch, target },
    actions: [loadCommand(target, spec)],
  };
}

function loadCommand(to: Arrangement, { layout }: MoEServiceSpec): UnitAction {
  return { type: "send", command: { type: "load", to, calibrate: layout === "auto" } };
}
