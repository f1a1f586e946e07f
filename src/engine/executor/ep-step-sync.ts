import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import { range, sumOf } from "../../support/collections.js";
import type { Batch } from "../scheduler/batch.js";

/** The size of one node's part of a step. */
export interface StepLoad {
  sequences: number;
  contextTokens: number;
  prefills: boolean;
}

export function loadOf(batches: Batch[]): StepLoad {
  const chunks = batches.flatMap((batch) => batch.chunks);
  return {
    sequences: chunks.length,
    contextTokens: sumOf(chunks, ({ start }) => start + 1),
    prefills: chunks.some(({ tokenIds }) => tokenIds.length > 1),
  };
}

interface StepAnnouncement extends StepLoad {
  step: number;
}

/**
 * Keeps the nodes of an `ep` unit on the same step, which their all-to-alls need. A node with work announces each step
 * that it starts, and the others join with whatever they have. An idle unit runs no steps.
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
    // A lost peer is not an error here. The next step needs its ranks, and its error names them.
    for (const peer of this.peers) this.listen(peer).catch(() => {});
  }

  announce(step: number, load: StepLoad): void {
    for (const peer of this.peers) this.nodes.sendJson(peer, { step, ...load }).catch(() => {});
  }

  /** Returns what the other nodes had in a step that has ended, and forgets the announcements up to it. */
  takeLoads(step: number): StepLoad[] {
    const loads = this.announcements.filter((announced) => announced.step === step);
    this.announcements = this.announcements.filter((announced) => announced.step > step);
    return loads;
  }

  close(): void {
    this.nodes.close();
  }

  private async listen(peer: number): Promise<void> {
    for (;;) {
      const announced = await this.nodes.receiveJson<StepAnnouncement>(peer, { timeoutMs: Infinity });
      this.announcements.push(announced);
      this.latestStep = Math.max(this.latestStep, announced.step);
      this.wake();
    }
  }
}
