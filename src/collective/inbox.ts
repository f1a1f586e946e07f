import { allocate, Spans, scatter } from "./bytes.js";
import { type Frame, keyOf, type MessageId } from "./frame.js";
import { creditBytes, creditFor, type Outbox, type Transfer } from "./outbox.js";

export interface Receive extends Transfer<Uint8Array> {
  into: Spans | undefined;
  /** Known once the message's offer has been accepted. */
  size?: number;
}

/** Where the payload of the frame that is arriving goes. */
export interface Berth {
  into: Uint8Array[];
  /** The receive whose memory that is. */
  receive?: Receive;
}

/** The peer gave a transfer up, or has gone. The group that waited adds which rank that is. */
export class PeerFault extends Error {}

const nothing = new Uint8Array(0);

/** Matches one peer's messages with receives, whichever comes first. */
export class Inbox {
  /** The credit of every small message that has been received or dropped. */
  refunded = 0;
  private heldBytes = 0;
  private readonly waiting = new Map<string, Receive>();
  /** A `message` with its bytes, an `offer`, or the `cancel` of one. */
  private readonly early = new Map<string, { frame: Frame; bytes: Uint8Array }>();

  constructor(
    private readonly outbox: Pick<Outbox, "signal">,
    private readonly isStale: (id: MessageId) => boolean,
  ) {}

  add(receive: Receive): void {
    const key = keyOf(receive.id);
    const early = this.early.get(key);
    this.waiting.set(key, receive);
    if (!early) return;
    this.forget(key, early.frame);
    this.match(receive, early.frame, early.bytes);
  }

  /** Returns whether the receive was still unfinished. */
  remove(receive: Receive): boolean {
    return this.waiting.delete(keyOf(receive.id));
  }

  receives(): Receive[] {
    return [...this.waiting.values()];
  }

  berthFor(frame: Frame): Berth {
    const { kind, length, value } = frame;
    if (kind !== "message" && kind !== "chunk") return { into: [] };
    const receive = this.waiting.get(keyOf(frame));
    if (kind === "chunk") {
      const fits = receive?.size !== undefined && value + length <= receive.size;
      return fits && receive.into ? { into: receive.into.slice(value, length), receive } : { into: [] };
    }
    if (receive?.into && length <= receive.into.length) return { into: receive.into.slice(0, length), receive };
    return { into: length > 0 ? [allocate(length)] : [] };
  }

  /** Takes a `message`, `offer`, `chunk` or `cancel`. */
  landed(frame: Frame, { into, receive: owner }: Berth): void {
    if (frame.kind === "chunk") {
      if (frame.value + frame.length === owner?.size) this.finish(owner, owner.into?.head(owner.size));
      return;
    }
    const key = keyOf(frame);
    const receive = this.waiting.get(key);
    if (frame.kind === "message") this.heldBytes += creditFor(frame.length);
    if (!receive && !this.isStale(frame) && this.heldBytes <= creditBytes) {
      this.early.set(key, { frame, bytes: into[0] ?? nothing });
      return;
    }
    this.forget(key, frame);
    if (owner) this.finish(owner, owner.into?.head(frame.length));
    else if (receive) this.match(receive, frame, into[0] ?? nothing);
    else if (frame.kind === "offer") this.outbox.signal("refuse", frame);
  }

  dropStale(): void {
    for (const [key, { frame }] of this.early) {
      if (!this.isStale(frame)) continue;
      this.forget(key, frame);
      if (frame.kind === "offer") this.outbox.signal("refuse", frame);
    }
  }

  private match(receive: Receive, frame: Frame, bytes: Uint8Array): void {
    const size = frame.kind === "offer" ? frame.value : frame.length;
    if (frame.kind === "cancel") {
      this.fail(receive, new PeerFault("it gave up sending"));
    } else if (receive.into && size > receive.into.length) {
      if (frame.kind === "offer") this.outbox.signal("refuse", frame);
      this.fail(receive, new RangeError(`a message of ${size} bytes does not fit in ${receive.into.length}`));
    } else if (frame.kind === "offer") {
      receive.into ??= new Spans(allocate(size));
      receive.size = size;
      this.outbox.signal("accept", frame);
    } else {
      if (receive.into) scatter(bytes, receive.into.slice(0, size));
      this.finish(receive, receive.into?.head(size) ?? bytes);
    }
  }

  private forget(key: string, frame: Frame): void {
    this.early.delete(key);
    if (frame.kind !== "message") return;
    this.heldBytes -= creditFor(frame.length);
    this.refunded += creditFor(frame.length);
  }

  private finish(receive: Receive, bytes: Uint8Array = nothing): void {
    if (this.remove(receive)) receive.resolve(bytes);
  }

  private fail(receive: Receive, error: Error): void {
    if (this.remove(receive)) receive.reject(error);
  }
}
