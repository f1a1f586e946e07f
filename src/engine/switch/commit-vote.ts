import type { ProcessGroup } from "../../distributed/collective/types.js";
import type { Member } from "../../protocol/unit.js";
import { withDeadline } from "../../support/async.js";
import { at, range } from "../../support/collections.js";
import { messageOf } from "../../support/errors.js";

/** Without an objection, a yes. */
interface Vote {
  objection?: string;
}

/**
 * A switch happens only if every node says yes. So a node that has not said yes, or has heard a no, may safely
 * go back; one that has said yes and hears nothing cannot know what the others did.
 */
export class CommitVote {
  private readonly peers: number[];
  private readonly unanimous: Promise<unknown>;
  private readonly trouble = new AbortController();
  private saidYes = false;
  private heardNo = false;

  constructor(
    private readonly nodes: ProcessGroup,
    private readonly members: Member[],
  ) {
    this.peers = range(nodes.size).filter((peer) => peer !== nodes.rank);
    this.unanimous = Promise.all(this.peers.map((peer) => this.hear(peer)));
    this.unanimous.catch((error: unknown) => this.trouble.abort(error));
  }

  /** Aborts as soon as a node objects or is lost. */
  get signal(): AbortSignal {
    return this.trouble.signal;
  }

  get mayRollBack(): boolean {
    return !this.saidYes || this.heardNo;
  }

  /** Resolves if all others say yes too. */
  async voteYes(timeoutMs: number): Promise<void> {
    this.signal.throwIfAborted();
    this.saidYes = true;
    await Promise.all([this.say({}), withDeadline(this.unanimous, timeoutMs, "the other nodes' votes")]);
  }

  async voteNo(cause: unknown): Promise<void> {
    if (!this.saidYes) await this.say({ objection: messageOf(cause) });
  }

  close(): void {
    this.nodes.close();
  }

  private async say(vote: Vote): Promise<void> {
    await Promise.allSettled(this.peers.map((peer) => this.nodes.sendJson(peer, vote)));
  }

  private async hear(peer: number): Promise<void> {
    const { objection } = await this.nodes.receiveJson<Vote>(peer, { timeoutMs: Infinity });
    if (objection === undefined) return;
    this.heardNo = true;
    throw new Error(`node ${at(this.members, peer).node} gave up the switch: ${objection}`);
  }
}
