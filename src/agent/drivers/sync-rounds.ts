import type { Bus } from "../../protocol/bus.js";
import type { Subject } from "../../protocol/subjects.js";
import type { Member } from "../../protocol/unit.js";
import { type Clock, every } from "../../support/clock.js";
import { InputError, messageOf } from "../../support/errors.js";

/** All that one agent has said in a round. Each note repeats the earlier ones, so losing one costs nothing. */
interface RoundState {
  round: string;
  from: Member;
  marks: Record<string, { value?: unknown }>;
  failure?: { message: string; kind: keyof typeof failures };
  ended: boolean;
}

/** A round ended for want of a peer. That says nothing against the engine or the layout. */
export class PeerLost extends Error {
  override readonly name: string = "PeerLost";
}

const failures = { lost: PeerLost, input: InputError, other: Error };

const repeatMs = 500;
/** Counted in repeats and not in time, so an agent that was itself stalled or cut off blames nobody. */
const repeatsUntilLost = 120;
/** Ended rounds are kept to answer peers that missed their last note. */
const keptRounds = 8;

/** One piece of work that agents do in step. If one of them fails or falls silent, it fails for all. */
export class SyncRound {
  readonly signal: AbortSignal;
  private readonly failing = new AbortController();
  private readonly note: RoundState;
  private readonly peers = new Map<string, { member: Member; note?: RoundState; silence: number }>();
  private readonly waiters = new Set<() => void>();

  constructor(
    name: string,
    self: Member,
    private readonly members: Member[],
    private readonly publish: (note: RoundState) => void,
    private readonly interrupted: AbortSignal,
  ) {
    this.note = { round: name, from: self, marks: {}, ended: false };
    for (const member of members)
      if (member.instance !== self.instance) this.peers.set(member.instance, { member, silence: 0 });
    this.signal = AbortSignal.any([interrupted, this.failing.signal]);
    this.signal.addEventListener("abort", () => this.wake());
  }

  /** Waits until all of `among` have come to `point` as often as this agent, and returns what each brought. */
  allGather<T>(point: string, value: T, among: Member[] = this.members): Promise<T[]> {
    if (this.signal.aborted) return Promise.reject(this.signal.reason);
    let name = point;
    for (let visit = 2; name in this.note.marks; visit++) name = `${point} ${visit}`;
    this.note.marks[name] = { value };
    this.say();
    return new Promise((resolve, reject) => {
      const check = (): void => {
        const marks = among.map(({ instance }) => (this.peers.get(instance) ?? { note: this.note }).note?.marks[name]);
        if (marks.every(Boolean)) resolve(marks.map((mark) => mark?.value as T));
        else if (this.signal.aborted) reject(this.signal.reason);
        else return;
        this.waiters.delete(check);
      };
      this.waiters.add(check);
      check();
    });
  }

  hear(note: RoundState): void {
    const peer = this.peers.get(note.from.instance);
    if (!peer) return;
    const answer = !note.ended && (this.note.ended || !peer.note);
    Object.assign(peer, { note, silence: 0 });
    if (answer) this.say();
    this.wake();
    if (note.failure) this.failing.abort(new failures[note.failure.kind](note.failure.message));
  }

  repeat(): void {
    if (this.note.ended) return;
    this.say();
    for (const peer of this.peers.values()) {
      if (++peer.silence > repeatsUntilLost) this.failing.abort(new PeerLost(`node ${peer.member.node} fell silent`));
    }
  }

  fail(error: unknown): void {
    const lost = this.interrupted.aborted || error instanceof PeerLost;
    const relayed = error === this.failing.signal.reason;
    this.note.failure = {
      message: relayed ? messageOf(error) : `on node ${this.note.from.node}, ${messageOf(error)}`,
      kind: lost ? "lost" : error instanceof InputError ? "input" : "other",
    };
  }

  end(): void {
    this.note.ended = true;
    this.say();
  }

  private say(): void {
    if (this.peers.size > 0) this.publish(this.note);
  }

  private wake(): void {
    for (const check of this.waiters) check();
  }
}

/** The line between the agents of a unit. */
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
      bus.subscribe(this.subject, (note) => this.rounds.get(note.round)?.hear(note)),
      every(clock, repeatMs, () => {
        if (bus.connected) for (const round of this.rounds.values()) round.repeat();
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
    const round = new SyncRound(name, this.self, members, (note) => this.bus.publish(this.subject, note), signal);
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
