import type { ProcessGroup } from "../../distributed/collective/types.js";
import type { Span } from "../../distributed/reshard/placement.js";
import { lastNodeOf } from "../../distributed/ring/token-sharding.js";
import type { SampledToken } from "../../kernels/index.js";
import { at, range } from "../../support/collections.js";
import type { Batch } from "../scheduler/batch.js";

/**
 * Runs one scheduler's batches on every node of a `cp` unit. The first node leads: it sends each batch to the
 * others, and they answer with the tokens that their ranks drew.
 */
export class CpCoordinator {
  private playing: Promise<unknown> = Promise.resolve();
  private closed = false;

  constructor(
    private readonly nodes: ProcessGroup,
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

interface Reservation {
  node: number;
  taken: Span[];
  grant(): void;
}

/**
 * A page of a `cp` unit is the same place in every node's arena, and the leader hands them out. So each node tells
 * the leader what it keeps from KV, and only that node gives it back.
 */
export class KvReservations {
  /** The first claim of each node, which is for the weights that serve. */
  private readonly lasting = new Map<number, Span[]>();
  private readonly present = new Map<number, Span[]>();
  private pending: Reservation[] = [];

  constructor(
    private readonly nodes: ProcessGroup,
    private readonly wake: () => void,
  ) {
    // A lost peer is not an error here: the next step needs its ranks, and names them.
    if (nodes.rank === 0) for (const node of range(nodes.size).slice(1)) this.listen(node).catch(() => {});
  }

  /** Replaces this node's last claim. Resolves when no KV lies in `taken`. */
  async reserve(taken: Span[]): Promise<void> {
    const { nodes } = this;
    if (nodes.rank === 0) await new Promise<void>((grant) => this.add({ node: 0, taken, grant }));
    else await Promise.all([nodes.sendJson(0, taken), nodes.receiveJson(0)]);
  }

  /** The leader calls this between steps. Returns false until every node has been heard. */
  async settle(avoid: (taken: Span[], lasting: Span[]) => Promise<void>): Promise<boolean> {
    if (this.present.size < this.nodes.size) return false;
    const claims = this.pending;
    this.pending = [];
    if (claims.length > 0) await avoid([...this.present.values()].flat(), [...this.lasting.values()].flat());
    for (const { grant } of claims) grant();
    return true;
  }

  close(): void {
    this.nodes.close();
  }

  private add(claim: Reservation): void {
    if (!this.lasting.has(claim.node)) this.lasting.set(claim.node, claim.taken);
    this.present.set(claim.node, claim.taken);
    this.pending.push(claim);
    this.wake();
  }

  private async listen(node: number): Promise<void> {
    for (;;) {
      const taken = await this.nodes.receiveJson<Span[]>(node, { timeoutMs: Infinity });
      this.add({ node, taken, grant: () => void this.nodes.sendJson(node, "granted").catch(() => {}) });
    }
  }
}
