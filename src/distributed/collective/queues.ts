import { allocateBytes, gatherBytes, ScatterList, scatterBytes } from "../transport/bytes.js";
import { type Frame, type MessageId, messageKey } from "../transport/frame.js";
import { controlFrame, type OutgoingFrame } from "../transport/reliable-link.js";

/** A send or receive that is under way. */
export interface PendingOperation<Result> {
  readonly id: MessageId;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

export interface PendingSend extends PendingOperation<void> {
  readonly data: ScatterList;
}

/** A message up to this size is copied and sent at once, without waiting for its receive. */
export const eagerLimitBytes = 128 * 1024;
/** The most bytes of eager messages that a peer has to buffer. Past it, small messages wait for their receive too. */
export const creditBytes = 4 * 2 ** 20;

/** The credit that an eager message uses. Even an empty one takes memory to keep. */
function creditFor(length: number): number {
  return length + 256;
}

/** Turns sends into frames. Eager messages and control frames go ahead of the chunks of large ones. */
export class SendQueue {
  private readonly urgent: OutgoingFrame[] = [];
  private readonly unfinished = new Map<string, PendingSend>();
  /** Accepted sends, with the offset of each one's next chunk. */
  private readonly accepted = new Map<PendingSend, number>();
  private spent = 0;
  private refunded = 0;

  add(send: PendingSend): void {
    const { id, data } = send;
    const { length } = data;
    if (length > eagerLimitBytes || this.spent + creditFor(length) > this.refunded + creditBytes) {
      this.unfinished.set(messageKey(id), send);
      this.signal("offer", id, length);
      return;
    }
    this.spent += creditFor(length);
    const payload = length > 0 ? [gatherBytes(data.slice(0, length), Buffer.allocUnsafe(length))] : [];
    this.urgent.push({ kind: "message", id, value: 0, payload, length });
    send.resolve();
  }

  signal(kind: "offer" | "accept" | "refuse" | "cancel", id: MessageId, value = 0): void {
    this.urgent.push(controlFrame(kind, id, value));
  }

  next(chunkBytes: number): OutgoingFrame | undefined {
    if (this.urgent.length > 0 || this.accepted.size === 0) return this.urgent.shift();
    const [send, offset] = this.accepted.entries().next().value as [PendingSend, number];
    const length = Math.min(chunkBytes, send.data.length - offset);
    const payload = send.data.slice(offset, length);
    const chunk: OutgoingFrame = { kind: "chunk", id: send.id, value: offset, payload, length };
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

  /** Every frame from the peer says how much credit it has given back. */
  noteRefund({ refunded }: Frame): void {
    this.refunded = Math.max(this.refunded, refunded);
  }

  find(id: MessageId): PendingSend | undefined {
    return this.unfinished.get(messageKey(id));
  }

  accept(id: MessageId): void {
    const send = this.find(id);
    if (send) this.accepted.set(send, 0);
  }

  /** Returns whether the send was still unfinished. */
  remove(send: PendingSend): boolean {
    this.accepted.delete(send);
    return this.unfinished.delete(messageKey(send.id));
  }

  sends(): PendingSend[] {
    return [...this.unfinished.values()];
  }
}

export interface PendingReceive extends PendingOperation<Uint8Array> {
  into: ScatterList | undefined;
  /** Known once the message's offer has been accepted. */
  size?: number;
}

/** Where the payload of the frame that is arriving goes. */
export interface ReceiveBuffer {
  into: Uint8Array[];
  /** The receive whose memory that is. */
  receive?: PendingReceive;
}

/** The peer gave a transfer up, or has gone. The process group turns this into a `MissingRankError`. */
export class PeerFault extends Error {}

const nothing = new Uint8Array(0);

/**
 * Matches one peer's messages with receives. As in MPI, whichever comes first waits for the other: a receive as posted,
 * a message as unexpected.
 */
export class ReceiveQueue {
  /** The credit of every eager message that has been received or dropped. */
  refunded = 0;
  private heldBytes = 0;
  private readonly posted = new Map<string, PendingReceive>();
  /** A `message` with its bytes, an `offer`, or the `cancel` of one. */
  private readonly unexpected = new Map<string, { frame: Frame; bytes: Uint8Array }>();

  constructor(
    private readonly sendQueue: Pick<SendQueue, "signal">,
    private readonly isStale: (id: MessageId) => boolean,
  ) {}

  add(receive: PendingReceive): void {
    const key = messageKey(receive.id);
    const unexpected = this.unexpected.get(key);
    this.posted.set(key, receive);
    if (!unexpected) return;
    this.forget(key, unexpected.frame);
    this.match(receive, unexpected.frame, unexpected.bytes);
  }

  /** Returns whether the receive was still unfinished. */
  remove(receive: PendingReceive): boolean {
    return this.posted.delete(messageKey(receive.id));
  }

  receives(): PendingReceive[] {
    return [...this.posted.values()];
  }

  bufferFor(frame: Frame): ReceiveBuffer {
    const { kind, length, value } = frame;
    if (kind !== "message" && kind !== "chunk") return { into: [] };
    const receive = this.posted.get(messageKey(frame));
    if (kind === "chunk") {
      const fits = receive?.size !== undefined && value + length <= receive.size;
      return fits && receive.into ? { into: receive.into.slice(value, length), receive } : { into: [] };
    }
    if (receive?.into && length <= receive.into.length) return { into: receive.into.slice(0, length), receive };
    return { into: length > 0 ? [allocateBytes(length)] : [] };
  }

  /** Takes a `message`, `offer`, `chunk` or `cancel` frame whose payload has arrived. */
  complete(frame: Frame, { into, receive: owner }: ReceiveBuffer): void {
    if (frame.kind === "chunk") {
      if (frame.value + frame.length === owner?.size) this.finish(owner, owner.into?.head(owner.size));
      return;
    }
    const key = messageKey(frame);
    const receive = this.posted.get(key);
    if (frame.kind === "message") this.heldBytes += creditFor(frame.length);
    if (!receive && !this.isStale(frame) && this.heldBytes <= creditBytes) {
      this.unexpected.set(key, { frame, bytes: into[0] ?? nothing });
      return;
    }
    this.forget(key, frame);
    if (owner) this.finish(owner, owner.into?.head(frame.length));
    else if (receive) this.match(receive, frame, into[0] ?? nothing);
    else if (frame.kind === "offer") this.sendQueue.signal("refuse", frame);
  }

  dropStale(): void {
    for (const [key, { frame }] of this.unexpected) {
      if (!this.isStale(frame)) continue;
      this.forget(key, frame);
      if (frame.kind === "offer") this.sendQueue.signal("refuse", frame);
    }
  }

  private match(receive: PendingReceive, frame: Frame, bytes: Uint8Array): void {
    const size = frame.kind === "offer" ? frame.value : frame.length;
    if (frame.kind === "cancel") {
      this.fail(receive, new PeerFault("it gave up sending"));
    } else if (receive.into && size > receive.into.length) {
      if (frame.kind === "offer") this.sendQueue.signal("refuse", frame);
      this.fail(receive, new RangeError(`a message of ${size} bytes does not fit in ${receive.into.length}`));
    } else if (frame.kind === "offer") {
      receive.into ??= new ScatterList(allocateBytes(size));
      receive.size = size;
      this.sendQueue.signal("accept", frame);
    } else {
      if (receive.into) scatterBytes(bytes, receive.into.slice(0, size));
      this.finish(receive, receive.into?.head(size) ?? bytes);
    }
  }

  private forget(key: string, frame: Frame): void {
    this.unexpected.delete(key);
    if (frame.kind !== "message") return;
    this.heldBytes -= creditFor(frame.length);
    this.refunded += creditFor(frame.length);
  }

  private finish(receive: PendingReceive, bytes: Uint8Array = nothing): void {
    if (this.remove(receive)) receive.resolve(bytes);
  }

  private fail(receive: PendingReceive, error: Error): void {
    if (this.remove(receive)) receive.reject(error);
  }
}
