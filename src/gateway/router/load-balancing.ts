import { cachedTokensPerSequence } from "../../protocol/generation.js";
import { at, minBy } from "../../support/collections.js";
import type { RegisteredAgent } from "./agent-registry.js";

const blockTokens = 16;
const maxBlocksPerAgent = 65_536;

interface RoutingRequest {
  priority: number;
  /** The group's tier has a latency goal. */
  hasGoal: boolean;
  /** Some tier with a goal has traffic, or just had, so `tp` units are kept for it. */
  tpReserved: boolean;
  /** Sequences that an agent may have from this gateway. Less urgent ones do not count, since they can be preempted. */
  limit: number;
  /** Tokens at the start of the prompt that an agent probably has in its prefix cache. */
  cachedOn(agent: RegisteredAgent): number;
}

/**
 * Picks the agent that should take a group now, if any: the least loaded, with credit for the prefix that it has
 * cached. Tiers with a latency goal prefer `tp` units, and spill over when those are full. While they have traffic,
 * other tiers keep off `tp` units as long as another unit serves, since a large batch would undo the low latency that
 * the unit was switched for.
 */
export function selectAgent(
  agents: RegisteredAgent[],
  { priority, hasGoal, tpReserved, limit, cachedOn }: RoutingRequest,
): RegisteredAgent | undefined {
  const hasRoom = (agent: RegisteredAgent): boolean =>
    !agent.unsettled && !agent.backingOff && agent.ownUpTo(priority) < limit * agent.nodesServed;
  const leastLoaded = (among: RegisteredAgent[]): RegisteredAgent | undefined =>
    minBy(among.filter(hasRoom), (agent) => agent.load - cachedOn(agent) / cachedTokensPerSequence);
  if (!tpReserved) return leastLoaded(agents);

  const preferred = agents.filter(({ report }) => (report.arrangement?.layout === "tp") === hasGoal);
  return leastLoaded(preferred) ?? (hasGoal || preferred.length === 0 ? leastLoaded(agents) : undefined);
}

/** Hashes each prefix of whole blocks. A collision costs only a cache miss, since the engine compares the tokens. */
export function prefixHashes(tokenIds: number[]): number[] {
  const hashes: number[] = [];
  let hash = 0x811c9dc5;
  for (let index = 0; index < tokenIds.length; index++) {
    hash = Math.imul(hash ^ at(tokenIds, index), 0x9e3779b1);
    hash ^= hash >>> 15;
    if ((index + 1) % blockTokens === 0) hashes.push(hash);
  }
  return hashes;
}

/** Remembers the prompts that this gateway sent to each agent lately, which its prefix cache probably still holds. */
export class PrefixIndex {
  /** Oldest first. A `RegisteredAgent` lasts for one epoch, as its cache does. */
  private readonly sent = new WeakMap<RegisteredAgent, Set<number>>();

  tokensOn(agent: RegisteredAgent, hashes: number[]): number {
    const known = this.sent.get(agent);
    const missing = hashes.findIndex((hash) => !known?.has(hash));
    return (missing < 0 ? hashes.length : missing) * blockTokens;
  }

  remember(agent: RegisteredAgent, hashes: number[]): void {
    const known = this.sent.get(agent) ?? new Set();
    this.sent.set(agent, known);
    // From the end, so that a prompt's start is forgotten last.
    for (const hash of hashes.toReversed()) {
      known.delete(hash);
      known.add(hash);
    }
    const { arrangement, signals } = agent.report;
    const tokens = (arrangement && signals.kvTokenCapacity[arrangement.layout]) ?? Number.POSITIVE_INFINITY;
    const limit = Math.min(maxBlocksPerAgent, (tokens * agent.nodesServed) / blockTokens);
    for (const oldest of known) {
      if (known.size <= limit) break;
      known.delete(oldest);
    }
  }
}
