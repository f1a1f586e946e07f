import type { Payload } from "../transport/bytes.js";
import type { RankAddress, TransportName } from "../transport/transport.js";
import type { ShmCommunicator } from "./shm-communicator.js";

export type { RankAddress };

/** What ends an operation that does not complete. */
export interface WaitLimits {
  /** How long it may go without progress before it throws a `MissingRankError`. The default is 60 s. */
  timeoutMs?: number;
  /** Aborts it with the signal's reason. From then on its buffers are neither read nor written. */
  signal?: AbortSignal;
}

/** Here `timeoutMs` is the default for all of the group's operations, and `signal` aborts all of them. */
export interface ProcessGroupOptions extends WaitLimits {
  epoch: number;
  /** Keeps the group's messages apart from those of other groups. A rank can use a name once in an epoch. */
  name: string;
  /** The members in rank order, this one included. Every member must pass the same list. */
  ranks: readonly RankAddress[];
  /** Uses the bulk traffic class, which has its own streams and windows, so that steps never queue behind it. */
  bulk?: boolean;
}

/** Payload bytes handed to one transport for one peer. */
export interface PeerTraffic {
  peer: RankAddress;
  transport: TransportName;
  bytes: number;
  /** Sent once more, after a loss or a change of transport. */
  resentBytes: number;
}

/**
 * Ordered messages between two different ranks. The n-th send to a rank in a step matches that rank's n-th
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
   * With `into`, the message is written at its start, and the result is the filled part (of the first piece, if
   * there are several). Otherwise the result is new memory, aligned for any typed array.
   */
  receive(from: number, into?: Payload, wait?: WaitLimits): Promise<Uint8Array>;
}

/**
 * Ranks that run collectives together in one epoch, as in torch.distributed. All of them call the same operations in
 * the same order, and await each before the next, so concurrent work needs a group of its own. After an operation
 * fails, the group is unusable until its ranks begin a later step.
 */
export interface ProcessGroup extends PointToPoint {
  /** Messages of earlier steps become stale, and receives of them fail. A group starts in step 0. */
  beginStep(step: number): void;

  /** Sums in place, in rank order, so every rank ends with the same bits at any size. */
  allReduce(values: Float32Array, wait?: WaitLimits): Promise<void>;
  /** Sums this rank's share in place and returns it. Shares have `counts` values each, or are even. */
  reduceScatter(values: Float32Array, counts?: readonly number[], wait?: WaitLimits): Promise<Float32Array>;
  /** Returns every rank's part, in rank order. Their sizes may differ. */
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

  // These send JSON values, as torch.distributed's `*_object` functions send pickles.
  sendJson(to: number, value: unknown, wait?: WaitLimits): Promise<void>;
  receiveJson<T>(from: number, wait?: WaitLimits): Promise<T>;
  allGatherJson<T>(value: T, wait?: WaitLimits): Promise<T[]>;
  /** Only the `value` of `root` counts. */
  broadcastJson<T>(root: number, value: T | undefined, wait?: WaitLimits): Promise<T>;

  /** What this rank has put on the wire for this group. */
  traffic(): PeerTraffic[];
  /** Fails the group's pending operations and drops what arrives later. Sends that have resolved are still delivered. */
  close(): void;
}

/**
 * One rank's connections to all other ranks, which its process groups share. Only the thread that opened it uses it.
 */
export interface Communicator {
  readonly address: RankAddress;
  /** The fast path for small all-reduces within the pod. It is absent if the pod has one rank. */
  readonly shm?: ShmCommunicator | undefined;
  /** Unlike torch's `new_group` it does not wait for the other members. What they send before this call is kept. */
  newGroup(options: ProcessGroupOptions): ProcessGroup;
  /** Closes the groups of every epoch before `epoch`, and soon frees all that those epochs held. */
  retireBefore(epoch: number): void;
  /** Gives sent messages a moment to arrive, then tells the peers that this rank has gone. */
  close(): Promise<void>;
}
