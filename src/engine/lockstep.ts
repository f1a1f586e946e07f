import type { Group } from "../collective/types.js";
import { range } from "../support/collections.js";

/** What a node, or a whole unit, has in a step. */
export interface StepLoad {
  sequences: number;
  contextTokens: number;
  prefills: boolean;
}

interface Ring extends StepLoad {
  step: number;
}

/**
 * Keeps the nodes of an `ep` unit on the same step. A node with work rings the others as it starts a step, and
 * they join with whatever they have. When nobody rings, nothing runs.
 */
export class Lockstep {
  /** The latest step that another node has begun. */
  wanted = 0;
  private readonly peers: number[];
  private rings: Ring[] = [];

  constructor(
    private readonly nodes: Group,
    private readonly wake: () => void,
  ) {
    this.peers = range(nodes.size).filter((peer) => peer !== nodes.rank);
    // A lost peer is not an error here: the next step needs its ranks, and names them.
    for (const peer of this.peers) this.listen(peer).catch(() => {});
  }

  ring(step: number, load: StepLoad): void {
    for (const peer of this.peers) this.nodes.sendJson(peer, { step, ...load }).catch(() => {});
  }

  /** What the other nodes had in a step that has ended. */
  loadsOf(step: number): StepLoad[] {
    const loads = this.rings.filter((ring) => ring.step === step);
    this.rings = this.rings.filter((ring) => ring.step > step);
    return loads;
  }

  close(): void {
    this.nodes.close();
  }

  private async listen(peer: number): Promise<void> {
    for (;;) {
      const ring = await this.nodes.receiveJson<Ring>(peer, { timeoutMs: Infinity });
      this.rings.push(ring);
      this.wanted = Math.max(this.wanted, ring.step);
      this.wake();
    }
  }
}
