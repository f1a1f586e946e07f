import { at, range, sumOf } from "../../support/collections.js";
import { bytesOf, copyBytes, type Payload } from "../transport/bytes.js";
import type { RankAddress, TransportName } from "../transport/transport.js";
import { eagerLimitBytes } from "./queues.js";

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

/** One buffer for each rank. */
type Parts = readonly ArrayBufferView[];

const nothing = new Uint8Array(0);

/**
 * Ranks that run collectives together in one epoch, as in torch.distributed. All of them call the same operations in
 * the same order, and await each before the next, so concurrent work needs a group of its own. After an operation
 * fails, the group is unusable until its ranks begin a later step. The collectives are written here once, over `send`
 * and `receive`.
 */
export abstract class ProcessGroup implements PointToPoint {
  abstract readonly rank: number;
  abstract readonly size: number;
  /** Receives the other ranks' terms of a sum. It only grows. */
  protected scratch = new Float32Array(0);

  abstract send(to: number, data: Payload, wait?: WaitLimits): Promise<void>;
  abstract receive(from: number, into?: Payload, wait?: WaitLimits): Promise<Uint8Array>;
  /** Messages of earlier steps become stale, and receives of them fail. A group starts in step 0. */
  abstract beginStep(step: number): void;
  /** What this rank has put on the wire for this group. */
  abstract traffic(): PeerTraffic[];
  /** Fails the group's pending operations and drops what arrives later. Resolved sends are still delivered. */
  abstract close(): void;
  protected abstract cancelWaits(reason: unknown): void;

  /**
   * Sums in place, in rank order, so every rank ends with the same bits at any size. A small all-reduce is one-shot:
   * every rank gets every other's values. A large one is a reduce-scatter and an all-gather, which move fewer bytes.
   */
  async allReduce(values: Float32Array, wait?: WaitLimits): Promise<void> {
    if (values.byteLength * (this.size - 1) <= eagerLimitBytes) {
      return this.exchangeAndSum(new Array<Float32Array>(this.size).fill(values), wait).catch(this.fail);
    }
    const shares = sharesOf(values, this.size);
    await this.exchangeAndSum(shares, wait).catch(this.fail);
    await this.allGather(at(shares, this.rank), shares, wait);
  }

  /** Sums this rank's share in place and returns it. Shares have `counts` values each, or are even. */
  async reduceScatter(values: Float32Array, counts?: readonly number[], wait?: WaitLimits): Promise<Float32Array> {
    try {
      const shares = sharesOf(values, this.size, counts);
      await this.exchangeAndSum(shares, wait);
      return at(shares, this.rank);
    } catch (error) {
      return this.fail(error);
    }
  }

  /** Returns every rank's part, in rank order. Their sizes may differ. */
  allGather(part: ArrayBufferView, into?: Parts, wait?: WaitLimits): Promise<Uint8Array[]> {
    return this.allToAll(new Array<ArrayBufferView>(this.size).fill(part), into, wait);
  }

  /** Sends `parts[r]` to rank r and returns what each sent here. Without `into`, a rank's own part is not copied. */
  allToAll(parts: Parts, into?: Parts, wait?: WaitLimits): Promise<Uint8Array[]> {
    return this.exchange(parts, into, wait).catch(this.fail);
  }

  /** Fills `data` on every rank with that of `root`. */
  async broadcast(root: number, data: ArrayBufferView, wait?: WaitLimits): Promise<void> {
    try {
      if (this.rank !== root) return expectFilled(await this.receive(root, data, wait), data, root);
      const others = range(this.size).filter((rank) => rank !== root);
      await Promise.all(others.map((to) => this.send(to, data, wait)));
    } catch (error) {
      this.fail(error);
    }
  }

  async barrier(wait?: WaitLimits): Promise<void> {
    await this.allGather(nothing, undefined, wait);
  }

  /** The `Json` operations send values, as torch.distributed's `*_object` functions do. */
  sendJson(to: number, value: unknown, wait?: WaitLimits): Promise<void> {
    return this.send(to, encode(value), wait);
  }

  async receiveJson<T>(from: number, wait?: WaitLimits): Promise<T> {
    return decode(await this.receive(from, undefined, wait));
  }

  async allGatherJson<T>(value: T, wait?: WaitLimits): Promise<T[]> {
    return (await this.allGather(encode(value), undefined, wait)).map((part) => decode<T>(part));
  }

  /** Only the `value` of `root` counts. */
  async broadcastJson<T>(root: number, value: T | undefined, wait?: WaitLimits): Promise<T> {
    if (this.rank !== root) return this.receiveJson(root, wait);
    const bytes = encode(value);
    await this.broadcast(root, bytes, wait);
    return decode(bytes);
  }

  /** When one transfer of a collective fails, the others must stop using the caller's memory too. */
  private readonly fail = (error: unknown): never => {
    this.cancelWaits(error);
    throw error;
  };

  /** Every pair of ranks exchanges directly, so there is one round, and each byte crosses once. */
  private async exchange(parts: Parts, into: Parts | undefined, wait?: WaitLimits): Promise<Uint8Array[]> {
    const { rank, size } = this;
    for (const { length } of [parts, into ?? parts]) {
      if (length !== size) throw new RangeError(`a group of ${size} ranks needs ${size} parts, not ${length}`);
    }
    const results = new Array<Uint8Array>(size).fill(keepOwn(bytesOf(at(parts, rank)), into?.[rank]));
    const transfers: Promise<unknown>[] = [];
    // Each rank starts with its right-hand neighbour, so that they do not all send to rank 0 at once.
    for (let distance = 1; distance < size; distance++) {
      const to = (rank + distance) % size;
      const from = (rank + size - distance) % size;
      transfers.push(
        this.send(to, at(parts, to), wait),
        this.receive(from, into?.[from], wait).then((bytes) => {
          results[from] = bytes;
        }),
      );
    }
    await Promise.all(transfers);
    return results;
  }

  /** Sends `parts[r]` to rank r, and sums what arrives into this rank's own part, as ((x₀ + x₁) + x₂) + …. */
  private async exchangeAndSum(parts: Float32Array[], wait?: WaitLimits): Promise<void> {
    const own = at(parts, this.rank);
    const needed = own.length * (this.size - 1);
    if (this.scratch.length < needed) this.scratch = new Float32Array(Math.max(needed, 2 * this.scratch.length));
    const terms = parts.map((_, rank) => {
      const slot = rank < this.rank ? rank : rank - 1;
      return rank === this.rank ? own : this.scratch.subarray(slot * own.length, (slot + 1) * own.length);
    });
    const received = await this.exchange(parts, terms, wait);
    for (const [rank, bytes] of received.entries()) expectFilled(bytes, own, rank);
    let sum = at(terms, 0);
    for (let rank = 1; rank < this.size; rank++) sum = add(sum, at(terms, rank), rank < this.rank ? sum : own);
  }
}

function add(left: Float32Array, right: Float32Array, sum: Float32Array): Float32Array {
  for (let index = 0; index < sum.length; index++) sum[index] = (left[index] as number) + (right[index] as number);
  return sum;
}

function sharesOf(values: Float32Array, size: number, given?: readonly number[]): Float32Array[] {
  const counts = given ?? range(size).map((rank) => Math.floor((values.length + size - 1 - rank) / size));
  if (counts.length !== size || sumOf(counts, Math.abs) !== values.length) {
    throw new RangeError(`shares of ${counts.join(", ")} do not divide ${values.length} values among ${size} ranks`);
  }
  let start = 0;
  return counts.map((count) => {
    start += count;
    return values.subarray(start - count, start);
  });
}

function keepOwn(own: Uint8Array, into: ArrayBufferView | undefined): Uint8Array {
  if (!into) return own;
  if (own.length > into.byteLength) {
    throw new RangeError(`a message of ${own.length} bytes does not fit in ${into.byteLength}`);
  }
  const target = new Uint8Array(into.buffer, into.byteOffset, own.length);
  if (target.buffer !== own.buffer) copyBytes(own, target, 0);
  else if (target.byteOffset !== own.byteOffset) target.set(own);
  return target;
}

function expectFilled(bytes: Uint8Array, expected: ArrayBufferView, from: number): void {
  if (bytes.length !== expected.byteLength) {
    throw new RangeError(`rank ${from} sent ${bytes.length} bytes where ${expected.byteLength} were expected`);
  }
}

/** `undefined`, which JSON lacks, is the empty message. */
function encode(value: unknown): Uint8Array {
  return Buffer.from(JSON.stringify(value) ?? "");
}

function decode<T>(bytes: Uint8Array): T {
  const text = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString();
  return text === "" ? (undefined as T) : JSON.parse(text);
}
