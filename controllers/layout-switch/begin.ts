import type { LayoutSwitch, LayoutSwitchSpec } from "../../src/api/layout-switch.js";
import type { UnitStatus } from "../../src/api/moe-service.js";
import type { MoEServiceSpec } from "../../src/api/moe-service-spec.js";
import type { AgentReport } from "../../src/protocol/reports.js";
import { agentsOf, allServe, memberOf, type UnitView } from "../shared/unit-view.js";
import type { SwitchStep } from "./plan.js";
import { chooseStrategy } from "./strategy.js";

const wait = (message: string): SwitchStep => ({ phase: "Pending", message });
const fail = (message: string): SwitchStep => ({ phase: "Failed", message });

/** The next step of a pending switch: wait for its turn and its unit, be refused, or get a plan. */
export function begin(
  request: LayoutSwitch,
  service: MoEServiceSpec,
  unit: UnitStatus,
  view: UnitView,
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
