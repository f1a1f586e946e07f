import type { ProcessGroup } from "../../distributed/collective/types.js";
import { range } from "../../support/collections.js";

/** What a node, or a whole unit, has in a step. */
export interface StepLoad {
  sequences: number;
  contextTokens: number;
  prefills: boolean;
}

interface StepAnnouncement extends StepLoad {
  step: number;
}

/**
 * Keeps the nodes of an `ep` unit on the same step. A node with work rings the others as it starts a step, and
 * they join with whatever they have. When nobody rings, nothing runs.
 */
export class EpStepSync {
  /** The latest step that another node has begun. */
  latestStep = 0;
  private readonly peers: number[];
  private announcements: StepAnnouncement[] = [];

  constructor(
    private readonly nodes: ProcessGroup,
    private readonly wake: () => void,
  ) {
    this.peers = range(nodes.size).filter((peer) => peer !== nodes.rank);
    // A lost peer is not an error here: the next step needs its ranks, and names them.
    for (const peer of this.peers) this.listen(peer).catch(() => {});
  }

  announce(step: number, load: StepLoad): void {
    for (const peer of this.peers) this.nodes.sendJson(peer, { step, ...load }).catch(() => {});
  }

  /** What the other nodes had in a step that has ended. */
  loadsOf(step: number): StepLoad[] {
    const loads = this.announcements.filter((ring) => ring.step === step);
    this.announcements = this.announcements.filter((ring) => ring.step > step);
    return loads;
  }

  close(): void {
    this.nodes.close();
  }

  private async listen(peer: number): Promise<void> {
    for (;;) {
      const ring = await this.nodes.receiveJson<StepAnnouncement>(peer, { timeoutMs: Infinity });
      this.announcements.push(ring);
      this.latestStep = Math.max(this.latestStep, ring.step);
      this.wake();
    }
  }
}
