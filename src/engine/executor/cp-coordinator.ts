import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import type { Span } from "../../distributed/reshard/placement.js";
import { lastNodeOf } from "../../distributed/ring/token-sharding.js";
import type { SampledToken } from "../../kernels/index.js";
import { at, range } from "../../support/collections.js";
import type { Batch } from "../scheduler/batch.js";

/**
 * Runs one scheduler's batches on every node of a `cp` unit. The first node leads: it sends each batch to the
 * others, and they answer with the tokens that their ranks sampled.
 */
export class CpCoordinator {
  private executing: Promise<unknown> = Promise.resolve();
  private closed = false;

  constructor(
    private readonly nodes: ProcessGroup,
    /** Runs a batch on this node's ranks. */
    private readonly executeLocally: (batch: Batch) => Promise<SampledToken[]>,
    failed: (error: unknown) => void,
  ) {
    if (nodes.rank > 0) this.follow().catch((error: unknown) => this.closed || failed(error));
  }

  /** Runs a batch on all nodes. Only the leader calls it. Returns the sampled tokens in the order of the chunks. */
  async execute(batch: Batch): Promise<SampledToken[]> {
    const { nodes } = this;
    const followers = range(nodes.size).slice(1);
    const [own] = await Promise.all([
      this.executeLocally(batch),
      ...followers.map((node) => nodes.sendJson(node, batch)),
    ]);
    const sampled = [own, ...(await Promise.all(followers.map((node) => nodes.receiveJson<SampledToken[]>(node))))];
    return batch.chunks.flatMap(({ draw, deals = [] }) =>
      draw ? at(sampled, lastNodeOf(deals, nodes.size)).splice(0, 1) : [],
    );
  }

  /** Resolves when the last step has ended. */
  async close(): Promise<void> {
    this.closed = true;
    this.nodes.close();
    await this.executing.catch(() => {});
  }

  private async follow(): Promise<void> {
    for (;;) {
      // The leader may have switched to the next arrangement. If it has died, the operator sees that.
      const batch = await this.nodes.receiveJson<Batch>(0, { timeoutMs: Infinity }).catch(() => undefined);
      if (!batch) return;
      const executing = this.executeLocally(batch);
      this.executing = executing;
      await this.nodes.sendJson(0, await executing);
    }
  }
}

interface Reservation {
  node: number;
  taken: Span[];
  grant(): void;
}

/**
 * In `cp` a page has the same address in every node's arena, and the leader allocates pages for all. So each node tells
 * the leader which memory it reserves for weights, and only that node can release it.
 */
export class KvReservations {
  /** Each node's first reservation, which is for the weights in service. */
  private readonly weights = new Map<number, Span[]>();
  private readonly current = new Map<number, Span[]>();
  private pending: Reservation[] = [];

  constructor(
    private readonly nodes: ProcessGroup,
    private readonly wake: () => void,
    /** Moves KV out of all that is `reserved`, of which `weights` stays reserved for as long as the layout serves. */
    private readonly vacate: (reserved: Span[], weights: Span[]) => Promise<void>,
  ) {
    // A lost peer is not an error here. The next step needs its ranks, and its error names them.
    if (nodes.rank === 0) for (const node of range(nodes.size).slice(1)) this.listen(node).catch(() => {});
  }

  /** Replaces this node's last reservation. Resolves when no KV lies in `taken`. */
  async reserve(taken: Span[]): Promise<void> {
    const { nodes } = this;
    if (nodes.rank === 0) await new Promise<void>((grant) => this.add({ node: 0, taken, grant }));
    else await Promise.all([nodes.sendJson(0, taken), nodes.receiveJson(0)]);
  }

  /** The leader calls this between steps. Returns false until every node has reserved its weights. */
  async grantPending(): Promise<boolean> {
    if (this.current.size < this.nodes.size) return false;
    const { pending } = this;
    this.pending = [];
    if (pending.length > 0) await this.vacate([...this.current.values()].flat(), [...this.weights.values()].flat());
    for (const { grant } of pending) grant();
    return true;
  }

  close(): void {
    this.nodes.close();
  }

  private add(reservation: Reservation): void {
    if (!this.weights.has(reservation.node)) this.weights.set(reservation.node, reservation.taken);
    this.current.set(reservation.node, reservation.taken);
    this.pending.push(reservation);
    this.wake();
  }

  private async listen(node: number): Promise<void> {
    for (;;) {
      const taken = await this.nodes.receiveJson<Span[]>(node, { timeoutMs: Infinity });
      this.add({ node, taken, grant: () => void this.nodes.sendJson(node, "granted").catch(() => {}) });
    }
  }
}
