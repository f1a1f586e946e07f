import { setMaxListeners } from "node:events";
import { type Payload, ScatterList } from "../transport/bytes.js";
import { isCounter, type MessageId } from "../transport/frame.js";
import { MissingRankError, type RankAddress } from "../transport/transport.js";
import type { GroupCounters, PeerChannel } from "./channel.js";
import { type PeerTraffic, ProcessGroup, type ProcessGroupOptions, type WaitLimits } from "./process-group.js";
import { PeerFault, type PendingOperation, type PendingReceive, type PendingSend } from "./queues.js";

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

/** A process group's sends and receives, over one channel to each peer. It numbers them, and times them out. */
export class ChannelGroup extends ProcessGroup {
  readonly size: number;
  step = 0;
  /**
   * Why the group has ended, once it has. A plain close keeps no error, because an error's stack would keep alive
   * whoever closed the group, and through that every earlier epoch.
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
    super();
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
      // A tick counts only if the wait was there for all of it.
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
    this.scratch = new Float32Array(0);
    this.cancelWaits(this.endError());
    for (const { channel } of this.peers.values()) channel.dropStale();
  }

  protected cancelWaits(reason: unknown): void {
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
