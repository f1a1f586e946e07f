import type { UnitStatus } from "../../src/api/moe-service.js";
import { defaultStrategy, strategiesOf } from "../layout-switch/strategy.js";
import { agentsOf, isUnderWay } from "../shared/unit-view.js";
import type { Situation } from "./unit-plan.js";

/** The spare nodes that a unit should hold: one for each of its own while a switch surges, and otherwise none. */
export function planSpares(unit: UnitStatus, situation: Situation): string[] | undefined {
  const { spec, view } = situation;
  const [next] = view.queue;
  const committing = agentsOf([...view.slots, ...view.spares]).some((agent) => agent.switch?.phase === "committing");
  if (isUnderWay(next) || committing || view.spares.some(({ unheard }) => unheard)) return unit.spareNodes;
  if (!next || unit.phase !== "Serving" || next.spec.to === unit.layout) return undefined;

  const members = agentsOf(view.slots);
  if (!strategiesOf(members).includes("surge")) return undefined;
  const kept = view.spares.map(({ node, agent }) => (agent || !situation.nodeFault(node) ? node : undefined));
  const free = [...situation.freeNodes()];
  const spares = view.slots.flatMap(({ index }) => kept[index] ?? free.shift() ?? []);
  const strategy = next.spec.strategy ?? defaultStrategy(spec, members, spares.length);
  return strategy === "surge" && spares.length === view.slots.length ? spares : undefined;
}
