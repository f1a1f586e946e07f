import type { ProcessGroup } from "../../distributed/collective/process-group.js";
import type { Member } from "../../protocol/unit.js";
import { withDeadline } from "../../support/async.js";
import { at, range } from "../../support/collections.js";
import { messageOf } from "../../support/errors.js";

/** A vote without an objection is a yes. */
interface Vote {
  objection?: string;
}

/**
 * The vote of a two-phase commit: a switch happens only if every node votes yes. So a node that has not voted yes, or
 * has heard a no, may safely roll back. One that has voted yes and hears nothing cannot know what the others did.
 */
export class CommitVote {
  private readonly peers: number[];
  private readonly unanimous: Promise<unknown>;
  private readonly failure = new AbortController();
  private votedYes = false;
  private heardNo = false;

  constructor(
    private readonly nodes: ProcessGroup,
    private readonly members: Member[],
  ) {
    this.peers = range(nodes.size).filter((peer) => peer !== nodes.rank);
    this.unanimous = Promise.all(this.peers.map((peer) => this.receive(peer)));
    this.unanimous.catch((error: unknown) => this.failure.abort(error));
  }

  /** Aborts as soon as a node objects or is lost. */
  get signal(): AbortSignal {
    return this.failure.signal;
  }

  get mayRollBack(): boolean {
    return !this.votedYes || this.heardNo;
  }

  /** Resolves if all others vote yes too. */
  async voteYes(timeoutMs: number): Promise<void> {
    this.signal.throwIfAborted();
    this.votedYes = true;
    await Promise.all([this.send({}), withDeadline(this.unanimous, timeoutMs, "the other nodes' votes")]);
  }

  async voteNo(cause: unknown): Promise<void> {
    if (!this.votedYes) await this.send({ objection: messageOf(cause) });
  }

  close(): void {
    this.nodes.close();
  }

  private async send(vote: Vote): Promise<void> {
    await Promise.allSettled(this.peers.map((peer) => this.nodes.sendJson(peer, vote)));
  }

  private async receive(peer: number): Promise<void> {
    const { objection } = await this.nodes.receiveJson<Vote>(peer, { timeoutMs: Infinity });
    if (objection === undefined) return;
    this.heardNo = true;
    throw new Error(`node ${at(this.members, peer).node} gave up the switch: ${objection}`);
  }
}
