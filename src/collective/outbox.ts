import { gather, type Spans } from "./bytes.js";
import { type Frame, keyOf, type MessageId } from "./frame.js";
import { type Outgoing, signalFrame } from "./link.js";

/** A send or receive that is under way. */
export interface Transfer<Result> {
  readonly id: MessageId;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

export interface Send extends Transfer<void> {
  readonly data: Spans;
}

/** A message up to this size is copied and sent at once, without waiting for its receive. */
export const smallMessageBytes = 128 * 1024;
/** The most that a peer has to keep of such messages. Past it, small ones wait for their receive too. */
export const creditBytes = 4 * 2 ** 20;

/** Even an empty message takes memory to keep. */
export function creditFor(length: number): number {
  return length + 256;
}

/** Turns sends into frames. Small messages and signals go ahead of the chunks of large ones. */
export class Outbox {
  private readonly urgent: Outgoing[] = [];
  private readonly unfinished = new Map<string, Send>();
  /** Accepted sends, with the offset of each one's next chunk. */
  private readonly accepted = new Map<Send, number>();
  private spent = 0;
  private refunded = 0;

  add(send: Send): void {
    const { id, data } = send;
    const { length } = data;
    if (length > smallMessageBytes || this.spent + creditFor(length) > this.refunded + creditBytes) {
      this.unfinished.set(keyOf(id), send);
      this.signal("offer", id, length);
      return;
    }
    this.spent += creditFor(length);
    const payload = length > 0 ? [gather(data.slice(0, length), Buffer.allocUnsafe(length))] : [];
    this.urgent.push({ kind: "message", id, value: 0, payload, length });
    send.resolve();
  }

  signal(kind: "offer" | "accept" | "refuse" | "cancel", id: MessageId, value = 0): void {
    this.urgent.push(signalFrame(kind, id, value));
  }

  next(chunkBytes: number): Outgoing | undefined {
    if (this.urgent.length > 0 || this.accepted.size === 0) return this.urgent.shift();
    const [send, offset] = this.accepted.entries().next().value as [Send, number];
    const length = Math.min(chunkBytes, send.data.length - offset);
    const payload = send.data.slice(offset, length);
    const chunk: Outgoing = { kind: "chunk", id: send.id, value: offset, payload, length };
    if (offset + length < send.data.length) {
      this.accepted.set(send, offset + length);
      return chunk;
    }
    this.accepted.delete(send);
    chunk.acknowledged = (): void => {
      if (this.remove(send)) send.resolve();
    };
    return chunk;
  }

  /** Takes note of any frame from the peer. */
  heard({ refunded }: Frame): void {
    this.refunded = Math.max(this.refunded, refunded);
  }

  find(id: MessageId): Send | undefined {
    return this.unfinished.get(keyOf(id));
  }

  accept(id: MessageId): void {
    const send = this.find(id);
    if (send) this.accepted.set(send, 0);
  }

  /** Returns whether the send was still unfinished. */
  remove(send: Send): boolean {
    this.accepted.delete(send);
    return this.unfinished.delete(keyOf(send.id));
  }

  sends(): Send[] {
    return [...this.unfinished.values()];
  }
}
