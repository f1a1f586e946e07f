import { setMaxListeners } from "node:events";
import { ScatterList } from "../transport/bytes.js";
import { isCounter, type MessageId } from "../transport/frame.js";
import { allGather, allReduce, allToAll, broadcast, reduceScatter, type Scratch } from "./algorithms.js";
import type { GroupCounters, PeerChannel } from "./channel.js";
import { PeerFault, type PendingOperation, type PendingReceive, type PendingSend } from "./queues.js";
import {
  MissingRankError,
  type Payload,
  type PeerTraffic,
  type PointToPoint,
  type ProcessGroup,
  type ProcessGroupOptions,
  type RankAddress,
  type WaitLimits,
} from "./types.js";

type Direction = "send" | "receive";

interface Peer {
  rank: number;
  address: RankAddress;
  channel: PeerChannel;
  meter: GroupCounters;
  /** Messages so far in this step. */
  counts: Record<Direction, number>;
}

interface Wait {
  direction: Direction;
  meter: GroupCounters;
  framesSeen: number;
  idleMs: number;
  timeoutMs: number;
  cancel(error: unknown): void;
}

const defaultTimeoutMs = 60_000;

/** A group's sends and receives: their numbers, their deadlines and their end. */
export class Flow implements PointToPoint {
  readonly size: number;
  step = 0;
  /**
   * Why the flow has ended, once it has. A plain close keeps no error: its stack would hold on to whoever closed the
   * flow, and through that to the epoch before, and so to every one.
   */
  ended: { reason: unknown } | undefined;
  private readonly peers = new Map<number, Peer>();
  private readonly waits = new Set<Wait>();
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
      const counts = { send: 0, receive: 0 };
      this.peers.set(other, { rank: other, address, channel, meter: channel.countersFor(id), counts });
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

  beginStep(step: number): void {
    if (step === this.step) return;
    if (!isCounter(step) || step < this.step) throw new RangeError(`step ${step} cannot follow step ${this.step}`);
    this.step = step;
    for (const wait of this.waits) {
      if (wait.direction === "receive") wait.cancel(new Error(`${this.title} has moved on to step ${step}`));
    }
    for (const peer of this.peers.values()) {
      peer.counts = { send: 0, receive: 0 };
      peer.channel.dropStale();
    }
  }

  traffic(): PeerTraffic[] {
    return [...this.peers.values()].flatMap(({ address, meter }) =>
      [...meter.sent].map(([transport, sent]) => ({ peer: address, transport, ...sent })),
    );
  }

  tick(elapsedMs: number): void {
    for (const wait of this.waits) {
      // A tick counts only if the wait was there for all of it.
      wait.idleMs = wait.framesSeen === wait.meter.frames ? wait.idleMs + elapsedMs : 0;
      wait.framesSeen = wait.meter.frames;
      if (wait.idleMs >= wait.timeoutMs) wait.cancel(new PeerFault(`nothing came for ${wait.timeoutMs / 1000} s`));
    }
  }

  cancelWaits(reason: unknown): void {
    for (const wait of this.waits) wait.cancel(reason);
  }

  end(reason?: unknown): void {
    if (this.ended) return;
    this.ended = { reason };
    this.options.signal?.removeEventListener("abort", this.abort);
    this.cancelWaits(this.endError());
    for (const { channel } of this.peers.values()) channel.dropStale();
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
      const id: MessageId = { flow: this.id, step: this.step, index: peer.counts[direction]++ };
      const wait: Wait = { direction, meter: peer.meter, framesSeen: -1, idleMs: 0, timeoutMs, cancel: reject };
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

const nothing = new Uint8Array(0);

export function groupOver(flow: Flow): ProcessGroup {
  let memory = new Float32Array(0);
  const scratch: Scratch = (length) => {
    if (memory.length < length) memory = new Float32Array(Math.max(length, 2 * memory.length));
    return memory;
  };
  // When one transfer of an operation fails, the others must let go of the caller's memory too.
  const fail = (error: unknown): never => {
    flow.cancelWaits(error);
    throw error;
  };
  const receiveJson = async <T>(from: number, wait?: WaitLimits): Promise<T> =>
    decode(await flow.receive(from, undefined, wait));

  return {
    rank: flow.rank,
    size: flow.size,
    send: (to, data, wait) => flow.send(to, data, wait),
    receive: (from, into, wait) => flow.receive(from, into, wait),
    beginStep: (step) => flow.beginStep(step),
    allReduce: (values, wait) => allReduce(flow, values, scratch, wait).catch(fail),
    reduceScatter: (values, counts, wait) => reduceScatter(flow, values, counts, scratch, wait).catch(fail),
    allGather: (part, into, wait) => allGather(flow, part, into, wait).catch(fail),
    allToAll: (parts, into, wait) => allToAll(flow, parts, into, wait).catch(fail),
    broadcast: (root, data, wait) => broadcast(flow, root, data, wait).catch(fail),
    async barrier(wait): Promise<void> {
      await allGather(flow, nothing, undefined, wait).catch(fail);
    },
    sendJson: (to, value, wait) => flow.send(to, encode(value), wait),
    receiveJson,
    async allGatherJson<T>(value: T, wait?: WaitLimits): Promise<T[]> {
      const parts = await allGather(flow, encode(value), undefined, wait).catch(fail);
      return parts.map((part) => decode<T>(part));
    },
    async broadcastJson<T>(root: number, value: T | undefined, wait?: WaitLimits): Promise<T> {
      if (flow.rank !== root) return receiveJson(root, wait);
      const bytes = encode(value);
      await broadcast(flow, root, bytes, wait).catch(fail);
      return decode(bytes);
    },
    traffic: () => flow.traffic(),
    close(): void {
      flow.end();
      memory = new Float32Array(0);
    },
  };
}

/** `undefined`, which JSON lacks, is the empty message. */
function encode(value: unknown): Uint8Array {
  return Buffer.from(JSON.stringify(value) ?? "");
}

function decode<T>(bytes: Uint8Array): T {
  const text = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString();
  return text === "" ? (undefined as T) : JSON.parse(text);
}
