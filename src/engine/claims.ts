import type { Group } from "../collective/types.js";
import type { Span } from "../parallel/placement.js";
import { range } from "../support/collections.js";

interface Claim {
  node: number;
  taken: Span[];
  grant(): void;
}

/**
 * A page of a `cp` unit is the same place in every node's arena, and the leader hands them out. So each node tells
 * the leader what it keeps from KV, and only that node gives it back.
 */
export class Claims {
  /** The first claim of each node, which is for the weights that serve. */
  private readonly lasting = new Map<number, Span[]>();
  private readonly present = new Map<number, Span[]>();
  private pending: Claim[] = [];

  constructor(
    private readonly nodes: Group,
    private readonly wake: () => void,
  ) {
    // A lost peer is not an error here: the next step needs its ranks, and names them.
    if (nodes.rank === 0) for (const node of range(nodes.size).slice(1)) this.listen(node).catch(() => {});
  }

  /** Replaces this node's last claim. Resolves when no KV lies in `taken`. */
  async claim(taken: Span[]): Promise<void> {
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

  private add(claim: Claim): void {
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
