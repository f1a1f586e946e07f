import { at } from "../../support/collections.js";
import type { Agent } from "./fleet.js";

const blockTokens = 16;
const maxBlocksPerAgent = 65_536;

/** A hash of each prefix of whole blocks. A collision costs only a miss, since the engine checks for itself. */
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

/** The prompts that this gateway sent to each agent lately, and that its cache probably still holds. */
export class Prefixes {
  /** Oldest first. An `Agent` lasts for one epoch, as its cache does. */
  private readonly sent = new WeakMap<Agent, Set<number>>();

  tokensOn(agent: Agent, hashes: number[]): number {
    const known = this.sent.get(agent);
    const missing = hashes.findIndex((hash) => !known?.has(hash));
    return (missing < 0 ? hashes.length : missing) * blockTokens;
  }

  remember(agent: Agent, hashes: number[]): void {
    const known = this.sent.get(agent) ?? new Set();
    this.sent.set(agent, known);
    // From the end, so that a prompt's start is forgotten last.
    for (const hash of hashes.toReversed()) {
      known.delete(hash);
      known.add(hash);
    }
    const { arrangement, signals } = agent.report;
    const tokens = (arrangement && signals.kvTokenCapacity[arrangement.layout]) ?? Number.POSITIVE_INFINITY;
    const limit = Math.min(maxBlocksPerAgent, (tokens * agent.fronts) / blockTokens);
    for (const oldest of known) {
      if (known.size <= limit) break;
      known.delete(oldest);
    }
  }
}
