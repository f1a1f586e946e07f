import { cachedTokensPerSequence } from "../../protocol/generation.js";
import { minBy } from "../../support/collections.js";
import type { Agent } from "./fleet.js";

interface Need {
  priority: number;
  /** The job's tier has a latency goal. */
  hasGoal: boolean;
  /** Some tier with a goal has traffic, or just had. */
  reserved: boolean;
  /** Sequences that an agent may have from this gateway. Less urgent ones do not count, since they can be preempted. */
  limit: number;
  /** Tokens at the start of the prompt that an agent probably has in its prefix cache. */
  cachedOn(agent: Agent): number;
}

/**
 * The agent that should take a job now, if any: the least loaded, with credit for the prefix that it has.
 * Tiers with a goal prefer `tp` units, and spill over
 * when those are full. While they have traffic, other tiers keep off `tp` units as long as another unit serves,
 * since a large batch would undo what the unit was turned for.
 */
export function route(agents: Agent[], { priority, hasGoal, reserved, limit, cachedOn }: Need): Agent | undefined {
  const hasRoom = (agent: Agent): boolean =>
    !agent.unsettled && !agent.resting && agent.ownUpTo(priority) < limit * agent.fronts;
  const leastLoaded = (among: Agent[]): Agent | undefined =>
    minBy(among.filter(hasRoom), (agent) => agent.load - cachedOn(agent) / cachedTokensPerSequence);
  if (!reserved) return leastLoaded(agents);

  const preferred = agents.filter(({ report }) => (report.arrangement?.layout === "tp") === hasGoal);
  return leastLoaded(preferred) ?? (hasGoal || preferred.length === 0 ? leastLoaded(agents) : undefined);
}
