import { setMaxListeners } from "node:events";
import { type Payload, ScatterList } from "../transport/bytes.js";
import { isCounter, type MessageId } from "../transport/frame.js";
import { MissingRankError } from "../transport/transport.js";
import { allGather, allReduce, allToAll, broadcast, reduceScatter, type Scratch } from "./algorithms.js";
import type { GroupCounters, PeerChannel } from "./channel.js";
import { PeerFault, type PendingOperation, type PendingReceive, type PendingSend } from "./queues.js";
import type { PeerTraffic, ProcessGroup, ProcessGroupOptions, RankAddress, WaitLimits } from "./types.js";

type Parts = readonly ArrayBufferView[];
type Direction = "send" | "receive";

interface Peer {
  rank: number;
  address: RankAddress;
  channel: PeerChannel;
  counters: GroupCounters;
  /** Messages so far in this step. */
  messages: Record<Direction, number>;
}

/** A pending send or receive. It times out when the group's frames to and from its peer stop moving. */
interface Wait {
  direction: Direction;
  counters: GroupCounters;
  framesSeen: number;
  idleMs: number;
  timeoutMs: number;
  cancel(error: unknown): void;
}

const defaultTimeoutMs = 60_000;
const nothing = new Uint8Array(0);

/**
 * A process group over one channel to each peer. It numbers sends and receives, and times them out. The collectives are
 * built from those, in algorithms.ts.
 */
export class ChannelGroup implements ProcessGroup {
  readonly size: number;
  step = 0;
  /**
   * Why the group has ended, once it has. A plain close keeps no error, because an error's stack would keep alive
   * whoever closed the group, and through that every earlier epoch.
   */
  ended: { reason: unknown } | undefined;
  private readonly peers = new Map<number, Peer>();
  private readonly waits = new Set<Wait>();
  private scratchMemory = new Float32Array(0);
  private readonly abort = (): void => this.end(this.options.signal?.reason);

  constructor(
    private readonly id: number,
    readonly options: ProcessGroupOptions,
    readonly rank: number,
    channelTo: (address: RankAddress) => PeerChannel,
  ) {
    this.size = options.ranks.length;
    for (const [other, address] of options.ranks.entries()) {
      if (other === rank) continue;
      const channel = channelTo(address);
      const messages = { send: 0, receive: 0 };
      this.peers.set(other, { rank: other, address, channel, counters: channel.countersFor(id), messages });
    }
    if (options.signal?.aborted) this.abort();
    else listenFor(options.signal, this.abort);
  }

  send(to: number, data: Payload, options?: WaitLimits): Promise<void> {
    return this.transfer<void>("send", to, options, (channel, { id, resolve, reject }, wait) => {
      const send: PendingSend = { id, resolve, reject, data: new ScatterList(data) };
      wait.cancel = (error): void => channel.cancelSend(send, error);
      channel.send(send);
    });
  }

  receive(from: number, into?: Payload, options?: WaitLimits): Promise<Uint8Array> {
    return this.transfer<Uint8Array>("receive", from, options, (channel, { id, resolve, reject }, wait) => {
      const receive: PendingReceive = { id, resolve, reject, into: into && new ScatterList(into), size: undefined };
      wait.cancel = (error): void => channel.cancelReceive(receive, error);
      channel.receive(receive);
    });
  }

  allReduce(values: Float32Array, wait?: WaitLimits): Promise<void> {
    return allReduce(this, values, this.scratch, wait).catch(this.fail);
  }

  reduceScatter(values: Float32Array, counts?: readonly number[], wait?: WaitLimits): Promise<Float32Array> {
    return reduceScatter(this, values, counts, this.scratch, wait).catch(this.fail);
  }

  allGather(part: ArrayBufferView, into?: Parts, wait?: WaitLimits): Promise<Uint8Array[]> {
    return allGather(this, part, into, wait).catch(this.fail);
  }

  allToAll(parts: Parts, into?: Parts, wait?: WaitLimits): Promise<Uint8Array[]> {
    return allToAll(this, parts, into, wait).catch(this.fail);
  }

  broadcast(root: number, data: ArrayBufferView, wait?: WaitLimits): Promise<void> {
    return broadcast(this, root, data, wait).catch(this.fail);
  }

  async barrier(wait?: WaitLimits): Promise<void> {
    await this.allGather(nothing, undefined, wait);
  }

  sendJson(to: number, value: unknown, wait?: WaitLimits): Promise<void> {
    return this.send(to, encode(value), wait);
  }

  async receiveJson<T>(from: number, wait?: WaitLimits): Promise<T> {
    return decode(await this.receive(from, undefined, wait));
  }

  async allGatherJson<T>(value: T, wait?: WaitLimits): Promise<T[]> {
    const parts = await this.allGather(encode(value), undefined, wait);
    return parts.map((part) => decode<T>(part));
  }

  async broadcastJson<T>(root: number, value: T | undefined, wait?: WaitLimits): Promise<T> {
    if (this.rank !== root) return this.receiveJson(root, wait);
    const bytes = encode(value);
    await this.broadcast(root, bytes, wait);
    return decode(bytes);
  }

  beginStep(step: number): void {
    if (step === this.step) return;
    if (!isCounter(step) || step < this.step) throw new RangeError(`step ${step} cannot follow step ${this.step}`);
    this.step = step;
    for (const wait of this.waits) {
      if (wait.direction === "receive") wait.cancel(new Error(`${this.title} has moved on to step ${step}`));
    }
    for (const peer of this.peers.values()) {
      peer.messages = { send: 0, receive: 0 };
      peer.channel.dropStale();
    }
  }

  traffic(): PeerTraffic[] {
    return [...this.peers.values()].flatMap(({ address, counters }) =>
      [...counters.sent].map(([transport, sent]) => ({ peer: address, transport, ...sent })),
    );
  }

  tick(elapsedMs: number): void {
    for (const wait of this.waits) {
      // A tick messages only if the wait was there for all of it.
      wait.idleMs = wait.framesSeen === wait.counters.frames ? wait.idleMs + elapsedMs : 0;
      wait.framesSeen = wait.counters.frames;
      if (wait.idleMs >= wait.timeoutMs) wait.cancel(new PeerFault(`nothing came for ${wait.timeoutMs / 1000} s`));
    }
  }

  close(): void {
    this.end();
  }

  private end(reason?: unknown): void {
    if (this.ended) return;
    this.ended = { reason };
    this.options.signal?.removeEventListener("abort", this.abort);
    this.scratchMemory = new Float32Array(0);
    this.cancelWaits(this.endError());
    for (const { channel } of this.peers.values()) channel.dropStale();
  }

  private readonly scratch: Scratch = (length) => {
    const { length: present } = this.scratchMemory;
    if (present < length) this.scratchMemory = new Float32Array(Math.max(length, 2 * present));
    return this.scratchMemory;
  };

  /** When one transfer of a collective fails, the others must stop using the caller's memory too. */
  private readonly fail = (error: unknown): never => {
    this.cancelWaits(error);
    throw error;
  };

  private cancelWaits(reason: unknown): void {
    for (const wait of this.waits) wait.cancel(reason);
  }

  private endError(): unknown {
    return this.ended?.reason ?? new Error(`${this.title} is closed`);
  }

  private get title(): string {
    return `group "${this.options.name}" of epoch ${this.options.epoch}`;
  }

  private transfer<Result>(
    direction: Direction,
    rank: number,
    { signal, timeoutMs = this.options.timeoutMs ?? defaultTimeoutMs }: WaitLimits = {},
    start: (channel: PeerChannel, transfer: PendingOperation<Result>, wait: Wait) => void,
  ): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.ended) throw this.endError();
      signal?.throwIfAborted();
      const peer = this.peers.get(rank);
      if (!peer) throw new RangeError(`rank ${this.rank} of ${this.size} in ${this.title} has no peer ${rank}`);
      const id: MessageId = { groupId: this.id, step: this.step, index: peer.messages[direction]++ };
      const wait: Wait = { direction, counters: peer.counters, framesSeen: -1, idleMs: 0, timeoutMs, cancel: reject };
      const abort = (): void => wait.cancel(signal?.reason);
      const forget = (): void => {
        this.waits.delete(wait);
        signal?.removeEventListener("abort", abort);
      };
      this.waits.add(wait);
      listenFor(signal, abort);
      const transfer: PendingOperation<Result> = {
        id,
        resolve: (result) => {
          forget();
          resolve(result);
        },
        reject: (error) => {
          forget();
          reject(error instanceof PeerFault ? this.missing(peer, id.step, error) : error);
        },
      };
      start(peer.channel, transfer, wait);
    });
  }

  private missing({ rank, address }: Peer, step: number, { message }: PeerFault): MissingRankError {
    const who = `rank ${rank} (device ${address.device} of agent ${address.instance})`;
    return new MissingRankError(`${who} is missing from step ${step} in ${this.title}: ${message}`, address);
  }
}

/** One signal may well cover hundreds of waits, which Node would otherwise report as a leak. */
function listenFor(signal: AbortSignal | undefined, abort: () => void): void {
  if (!signal) return;
  setMaxListeners(0, signal);
  signal.addEventListener("abort", abort);
}

/** `undefined`, which JSON lacks, is the empty message. */
function encode(value: unknown): Uint8Array {
  return Buffer.from(JSON.stringify(value) ?? "");
}

function decode<T>(bytes: Uint8Array): T {
  const text = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString();
  return text === "" ? (undefined as T) : JSON.parse(text);
}
