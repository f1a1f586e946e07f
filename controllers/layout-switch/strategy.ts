import type { LayoutSwitchSpec } from "../../src/api/layout-switch.js";
import type { MoEServiceSpec } from "../../src/api/moe-service-spec.js";
import type { AgentReport } from "../../src/protocol/reports.js";
import type { Layout, Strategy } from "../../src/protocol/unit.js";

type Pinned = Pick<MoEServiceSpec, "switchStrategy">;

/** An agent explains why it does not offer `reshard` in a limitation that starts with these words. */
const noReshard = "vLLM cannot switch by reshard";

/** The strategies that all agents allow, best first. If one has no sleeping engine, `sleep` is a cold start for all. */
export function commonStrategies(members: AgentReport[]): Strategy[] {
  const wakes = ({ capabilities }: AgentReport): boolean =>
    capabilities.strategies.find((strategy) => strategy !== "reshard") === "sleep";
  const leastReady = members.find((member) => !wakes(member)) ?? members[0];
  return (leastReady?.capabilities.strategies ?? []).filter((strategy) => allOffer(members, strategy));
}

/**
 * The strategy of a switch that names none: the service's, or else the best that the engine and the pool's spare nodes
 * allow. A service that is pinned to `reshard` also falls back on that best when `reshard` is not possible. Whether the
 * answer is `surge` does not depend on `to`, so spare nodes can be planned without it.
 */
export function defaultStrategy(
  service: Pinned,
  members: AgentReport[],
  spareNodes: number,
  to?: Layout,
): Strategy | undefined {
  const pinned = service.switchStrategy;
  if (pinned && (pinned !== "reshard" || !reshardObstacle(service, members, to))) return pinned;
  const maySurge = spareNodes >= members.length && !(pinned && allOffer(members, pinned));
  return commonStrategies(members).find((strategy) => strategy !== "reshard" && (strategy !== "surge" || maySurge));
}

/** Chooses a switch's strategy, or says why none works. `fallbackReason` says why a pinned `reshard` is not used. */
export function chooseStrategy(
  request: Pick<LayoutSwitchSpec, "strategy" | "to">,
  service: Pinned,
  members: AgentReport[],
  spareNodes: number,
): { strategy: Strategy; fallbackReason?: string } | { refusal: string } {
  const strategy = request.strategy ?? defaultStrategy(service, members, spareNodes, request.to);
  const wantsReshard = (request.strategy ?? service.switchStrategy) === "reshard";
  const obstacle = wantsReshard ? reshardObstacle(service, members, request.to) : undefined;
  if (!strategy) return { refusal: `the engine has no way to switch${obstacle ? `: ${obstacle}` : ""}` };
  if (obstacle && strategy === "reshard") return { refusal: obstacle };
  const allowed = commonStrategies(members);
  if (allowed.includes(strategy)) return { strategy, fallbackReason: obstacle };
  return { refusal: `the engine cannot switch by ${strategy}; it allows ${allowed.join(" or ") || "no strategy"}` };
}

/** Why these agents cannot switch by `reshard` from their current layout to `to`, if they cannot. */
function reshardObstacle({ switchStrategy }: Pinned, members: AgentReport[], to?: Layout): string | undefined {
  if (switchStrategy !== "reshard") return "reshard needs a service with `engine: vllm` and `switchStrategy: reshard`";
  if (!allOffer(members, "reshard")) {
    const limitations = members.flatMap(({ capabilities }) => capabilities.limitations);
    return limitations.find((limitation) => limitation.startsWith(noReshard)) ?? "the agents do not offer reshard";
  }
  const involvesCp = to === "cp" || members.some(({ arrangement }) => arrangement?.layout === "cp");
  return involvesCp ? "reshard switches only between ep and tp" : undefined;
}

function allOffer(members: AgentReport[], strategy: Strategy): boolean {
  return members.every(({ capabilities }) => capabilities.strategies.includes(strategy));
}
