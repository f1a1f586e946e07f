import type { MoEServiceSpec } from "../../src/api/moe-service-spec.js";
import type { AgentReport } from "../../src/protocol/reports.js";
import type { Strategy } from "../../src/protocol/unit.js";

/** Those that every member allows, best first. One node with no layout asleep makes `sleep` a cold start for all. */
export function strategiesOf(members: AgentReport[]): Strategy[] {
  const leastReady = members.find(({ capabilities }) => capabilities.strategies[0] !== "sleep") ?? members[0];
  return (leastReady?.capabilities.strategies ?? []).filter((strategy) =>
    members.every(({ capabilities }) => capabilities.strategies.includes(strategy)),
  );
}

/** For a switch that names none: the service's, or else the best that the engine and the pool's spare nodes allow. */
export function defaultStrategy(
  { switchStrategy }: Pick<MoEServiceSpec, "switchStrategy">,
  members: AgentReport[],
  spareNodes: number,
): Strategy | undefined {
  return (
    switchStrategy ?? strategiesOf(members).find((strategy) => strategy !== "surge" || spareNodes >= members.length)
  );
}
