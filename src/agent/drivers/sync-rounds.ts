import type { Bus } from "../../protocol/bus.js";
import type { Subject } from "../../protocol/subjects.js";
import type { Member } from "../../protocol/unit.js";
import { type Clock, every } from "../../support/clock.js";
import { InputError, messageOf } from "../../support/errors.js";

/** An agent's whole state in a round. Every message carries all of it, so a lost message costs nothing. */
interface RoundState {
  round: string;
  from: Member;
  /** The all-gathers that the agent has reached, by name, with its value for each. */
  marks: Record<string, { value?: unknown }>;
  failure?: { message: string; kind: keyof typeof failures };
  ended: boolean;
}

/** A round failed because a peer was lost, which says nothing against the engine or the layout. */
export class PeerLost extends Error {
  override readonly name: string = "PeerLost";
}

const failures = { lost: PeerLost, input: InputError, other: Error };

const heartbeatMs = 500;
/** Silence is counted in heartbeats, not in time, so an agent that was itself stalled or cut off blames nobody. */
const heartbeatsUntilLost = 120;
/** Ended rounds are kept to answer peers that missed their last message. */
const keptRounds = 8;

/**
 * An operation that a unit's agents carry out in step, such as starting their servers, with named all-gathers as its
 * barriers. If one agent fails or falls silent, it fails for all. It is not a commit protocol: unlike the built-in
 * engine's `CommitVote`, it does not tell an agent whether a rollback is safe.
 */
export class SyncRound {
  readonly signal: AbortSignal;
  private readonly failing = new AbortController();
  private readonly state: RoundState;
  private readonly peers = new Map<string, { member: Member; state?: RoundState; silence: number }>();
  private readonly waiters = new Set<() => void>();

  constructor(
    name: string,
    self: Member,
    private readonly members: Member[],
    private readonly publish: (state: RoundState) => void,
    private readonly interrupted: AbortSignal,
  ) {
    this.state = { round: name, from: self, marks: {}, ended: false };
    for (const member of members)
      if (member.instance !== self.instance) this.peers.set(member.instance, { member, silence: 0 });
    this.signal = AbortSignal.any([interrupted, this.failing.signal]);
    this.signal.addEventListener("abort", () => this.wake());
  }

  /** Waits until all of `among` have reached `point` as often as this agent, and returns the value of each. */
  allGather<T>(point: string, value: T, among: Member[] = this.members): Promise<T[]> {
    if (this.signal.aborted) return Promise.reject(this.signal.reason);
    let name = point;
    for (let visit = 2; name in this.state.marks; visit++) name = `${point} ${visit}`;
    this.state.marks[name] = { value };
    this.publishState();
    return new Promise((resolve, reject) => {
      const check = (): void => {
        const marks = among.map(
          ({ instance }) => (this.peers.get(instance) ?? { state: this.state }).state?.marks[name],
        );
        if (marks.every(Boolean)) resolve(marks.map((mark) => mark?.value as T));
        else if (this.signal.aborted) reject(this.signal.reason);
        else return;
        this.waiters.delete(check);
      };
      this.waiters.add(check);
      check();
    });
  }

  receive(state: RoundState): void {
    const peer = this.peers.get(state.from.instance);
    if (!peer) return;
    const answer = !state.ended && (this.state.ended || !peer.state);
    Object.assign(peer, { state, silence: 0 });
    if (answer) this.publishState();
    this.wake();
    if (state.failure) this.failing.abort(new failures[state.failure.kind](state.failure.message));
  }

  heartbeat(): void {
    if (this.state.ended) return;
    this.publishState();
    for (const peer of this.peers.values()) {
      if (++peer.silence > heartbeatsUntilLost)
        this.failing.abort(new PeerLost(`node ${peer.member.node} fell silent`));
    }
  }

  fail(error: unknown): void {
    const lost = this.interrupted.aborted || error instanceof PeerLost;
    const relayed = error === this.failing.signal.reason;
    this.state.failure = {
      message: relayed ? messageOf(error) : `on node ${this.state.from.node}, ${messageOf(error)}`,
      kind: lost ? "lost" : error instanceof InputError ? "input" : "other",
    };
  }

  end(): void {
    this.state.ended = true;
    this.publishState();
  }

  private publishState(): void {
    if (this.peers.size > 0) this.publish(this.state);
  }

  private wake(): void {
    for (const check of this.waiters) check();
  }
}

/** Runs an agent's `SyncRound`s over one NATS subject, and sends their heartbeats. */
export class SyncRounds {
  private readonly rounds = new Map<string, SyncRound>();
  private readonly subject: Subject<RoundState>;
  private readonly cleanups: (() => void)[];

  constructor(
    private readonly self: Member,
    private readonly bus: Bus,
    rankSubjects: string,
    clock: Clock,
  ) {
    this.subject = `${rankSubjects}.rounds`;
    this.cleanups = [
      bus.subscribe(this.subject, (state) => this.rounds.get(state.round)?.receive(state)),
      every(clock, heartbeatMs, () => {
        if (bus.connected) for (const round of this.rounds.values()) round.heartbeat();
      }),
    ];
  }

  /** Every member must run a round of the same name, and no name may be used twice. */
  async run<T>(
    name: string,
    members: Member[],
    signal: AbortSignal,
    work: (round: SyncRound) => Promise<T>,
  ): Promise<T> {
    const round = new SyncRound(name, this.self, members, (state) => this.bus.publish(this.subject, state), signal);
    this.rounds.set(name, round);
    for (const old of [...this.rounds.keys()].slice(0, -keptRounds)) this.rounds.delete(old);
    try {
      return await work(round);
    } catch (error) {
      round.fail(error);
      throw error;
    } finally {
      round.end();
    }
  }

  close(): void {
    for (const cleanup of this.cleanups) cleanup();
  }
}
