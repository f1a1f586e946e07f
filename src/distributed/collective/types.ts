import type { ShmCommunicator } from "./shm-communicator.js";

/** Where a rank is, whatever the epoch. */
export interface RankAddress {
  /** The agent process, as in `Member.instance`. */
  instance: string;
  device: number;
}

/** Bytes in one piece, or in several that count as their concatenation. */
export type Payload = ArrayBufferView | readonly ArrayBufferView[];

export interface WaitLimits {
  /** How long a wait may go without progress before a `MissingRankError`. 60 s unless the group says otherwise. */
  timeoutMs?: number;
  /** Ends the wait with the signal's reason. From then on its buffers are neither read nor written. */
  signal?: AbortSignal;
}

/** `timeoutMs` is the default of the group's waits, and `signal` ends all of them. */
export interface ProcessGroupOptions extends WaitLimits {
  epoch: number;
  /** Keeps the group's messages apart from those of others. An endpoint can use a name once in an epoch. */
  name: string;
  /** In rank order, the same on every member, and with this endpoint among them. */
  ranks: readonly RankAddress[];
  /** Bulk flows have streams and windows of their own, so a step never queues behind them. */
  bulk?: boolean;
}

export type TransportName = "memory" | "direct" | "nats";

/** Payload bytes handed to one carrier for one peer. */
export interface PeerTraffic {
  peer: RankAddress;
  transport: TransportName;
  bytes: number;
  /** Sent once more, after a loss or a change of carrier. */
  resentBytes: number;
}

/**
 * Ordered messages between two different ranks. The n-th send to a rank in a step meets that rank's n-th
 * receive, counted in the order of the calls, so many may be under way at once.
 */
export interface PointToPoint {
  readonly rank: number;
  readonly size: number;
  /**
   * Resolves when `data` may be changed again. A large message waits for its receive, so two ranks that swap
   * data must each start their receive before they await their send.
   */
  send(to: number, data: Payload, wait?: WaitLimits): Promise<void>;
  /**
   * With `into`, the message lands at its start, and the result is the filled part (of the first piece, if
   * there are several). Otherwise the result is new memory, aligned for any typed array.
   */
  receive(from: number, into?: Payload, wait?: WaitLimits): Promise<Uint8Array>;
}

/**
 * Ranks that work together in one epoch. All of them call the same operations in the same order, and await
 * each before the next; work that runs side by side takes a group of its own. After a failed operation the
 * ranks are out of step until they begin a later step.
 */
export interface ProcessGroup extends PointToPoint {
  /** Messages of earlier steps become stale, and receives of them fail. A group starts in step 0. */
  beginStep(step: number): void;

  /** Sums in place, in rank order, so every rank ends with the same bits at any size. */
  allReduce(values: Float32Array, wait?: WaitLimits): Promise<void>;
  /** Sums this rank's share in place and returns it. Shares have `counts` values each, or are even. */
  reduceScatter(values: Float32Array, counts?: readonly number[], wait?: WaitLimits): Promise<Float32Array>;
  /** Every rank's part, in rank order. Sizes may differ. */
  allGather(part: ArrayBufferView, into?: readonly ArrayBufferView[], wait?: WaitLimits): Promise<Uint8Array[]>;
  /** Sends `parts[r]` to rank r and returns what each sent here. Without `into`, a rank's own part is not copied. */
  allToAll(
    parts: readonly ArrayBufferView[],
    into?: readonly ArrayBufferView[],
    wait?: WaitLimits,
  ): Promise<Uint8Array[]>;
  /** Fills `data` on every rank with that of `root`. */
  broadcast(root: number, data: ArrayBufferView, wait?: WaitLimits): Promise<void>;
  barrier(wait?: WaitLimits): Promise<void>;

  sendJson(to: number, value: unknown, wait?: WaitLimits): Promise<void>;
  receiveJson<T>(from: number, wait?: WaitLimits): Promise<T>;
  allGatherJson<T>(value: T, wait?: WaitLimits): Promise<T[]>;
  /** Only the `value` of `root` counts. */
  broadcastJson<T>(root: number, value: T | undefined, wait?: WaitLimits): Promise<T>;

  /** What this rank has put on the wire for this group. */
  traffic(): PeerTraffic[];
  /** Fails the group's waits and drops what arrives later. Sends that have resolved are still delivered. */
  close(): void;
}

/** One rank's connections. It belongs to the thread that opened it. */
export interface Communicator {
  readonly address: RankAddress;
  /** Shared with the pod's other ranks, if it has any. */
  readonly shm?: ShmCommunicator | undefined;
  /** Needs no word with the other members: what they send before this call is kept. */
  newGroup(options: ProcessGroupOptions): ProcessGroup;
  /** Closes the groups of every epoch before `epoch`, and soon frees all that those epochs held. */
  retireBefore(epoch: number): void;
  /** Gives sent messages a moment to arrive, then tells the peers that this rank has gone. */
  close(): Promise<void>;
}

/** A peer that has died, or that kept a wait past its deadline. */
export class MissingRankError extends Error {
  override readonly name: string = "MissingRankError";

  constructor(
    message: string,
    readonly peer: RankAddress,
  ) {
    super(message);
  }
}
