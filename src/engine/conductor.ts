import type { Group } from "../collective/types.js";
import { lastNodeOf } from "../parallel/ring/deal.js";
import { at, range } from "../support/collections.js";
import type { SampledToken } from "../tensor/index.js";
import type { Batch } from "./scheduler/batch.js";

/**
 * Runs one scheduler's batches on every node of a `cp` unit. The first node leads: it sends each batch to the
 * others, and they answer with the tokens that their ranks drew.
 */
export class Conductor {
  private playing: Promise<unknown> = Promise.resolve();
  private closed = false;

  constructor(
    private readonly nodes: Group,
    /** Runs a batch on this node's ranks. */
    private readonly play: (batch: Batch) => Promise<SampledToken[]>,
    failed: (error: unknown) => void,
  ) {
    if (nodes.rank > 0) this.follow().catch((error: unknown) => this.closed || failed(error));
  }

  /** Returns the draws in the order of the chunks. */
  async lead(batch: Batch): Promise<SampledToken[]> {
    const { nodes } = this;
    const followers = range(nodes.size).slice(1);
    const [own] = await Promise.all([this.play(batch), ...followers.map((node) => nodes.sendJson(node, batch))]);
    const drawn = [own, ...(await Promise.all(followers.map((node) => nodes.receiveJson<SampledToken[]>(node))))];
    return batch.chunks.flatMap(({ draw, deals = [] }) =>
      draw ? at(drawn, lastNodeOf(deals, nodes.size)).splice(0, 1) : [],
    );
  }

  /** Resolves when the last step has ended. */
  async close(): Promise<void> {
    this.closed = true;
    this.nodes.close();
    await this.playing.catch(() => {});
  }

  private async follow(): Promise<void> {
    for (;;) {
      // The leader may have crossed to the next arrangement. If it has died, the operator sees that.
      const batch = await this.nodes.receiveJson<Batch>(0, { timeoutMs: Infinity }).catch(() => undefined);
      if (!batch) return;
      const playing = this.play(batch);
      this.playing = playing;
      await this.nodes.sendJson(0, await playing);
    }
  }
}
