import type { Frame, MessageId, TrafficClass } from "../transport/frame.js";
import { type OutgoingFrame, ReliableLink } from "../transport/reliable-link.js";
import type { PayloadDestination, Transport } from "../transport/transport.js";
import {
  PeerFault,
  type PendingReceive,
  type PendingSend,
  type ReceiveBuffer,
  ReceiveQueue,
  SendQueue,
} from "./queues.js";
import type { TransportName } from "./types.js";

export interface GroupCounters {
  /** Grows while the flow's frames move, either way. */
  frames: number;
  sent: Map<TransportName, { bytes: number; resentBytes: number }>;
}

/** All that passes between this rank and one peer, on one lane, in one epoch. */
export class PeerChannel {
  private readonly outbox = new SendQueue();
  private readonly inbox: ReceiveQueue;
  private readonly link: ReliableLink;
  private readonly meters = new Map<number, GroupCounters>();
  /** A frame whose payload has begun to land. */
  private arriving: { berth: ReceiveBuffer; abandon: (() => void) | undefined } | undefined;
  private fault: PeerFault | undefined;

  constructor(epoch: number, lane: TrafficClass, route: () => Transport, isStale: (id: MessageId) => boolean) {
    this.inbox = new ReceiveQueue(this.outbox, isStale);
    this.link = new ReliableLink(epoch, lane, route, {
      next: (chunkBytes) => this.outbox.next(chunkBytes),
      sent: (frame, carrier, again) => this.count(frame, carrier, again),
      refunded: () => this.inbox.refunded,
    });
  }

  /** Whether nothing more can be delivered to the peer. */
  get drained(): boolean {
    return this.fault !== undefined || this.link.drained;
  }

  /** Lets the peer know that this rank takes part in the epoch. */
  announce(): void {
    if (!this.fault) this.link.signal("ack");
  }

  send(send: PendingSend): void {
    if (this.fault) send.reject(this.fault);
    else this.outbox.add(send);
    this.pump();
  }

  /** A small message that came before its sender went away can still be received. */
  receive(receive: PendingReceive): void {
    this.inbox.add(receive);
    if (this.fault) this.cancelReceive(receive, this.fault);
    this.pump();
  }

  cancelSend(send: PendingSend, error: unknown): void {
    if (!this.outbox.remove(send)) return;
    this.link.withdraw(send.id);
    this.outbox.signal("cancel", send.id);
    send.reject(error);
    this.pump();
  }

  cancelReceive(receive: PendingReceive, error: unknown): void {
    if (!this.inbox.remove(receive)) return;
    if (this.arriving?.berth.receive === receive) this.abandon();
    if (receive.size !== undefined) this.outbox.signal("refuse", receive.id);
    receive.reject(error);
    this.pump();
  }

  dropStale(): void {
    this.inbox.dropStale();
    this.pump();
  }

  /** The peer is gone for the rest of the epoch. */
  fail(cause: string): void {
    this.fault ??= new PeerFault(cause);
    for (const send of this.outbox.sends()) this.cancelSend(send, this.fault);
    for (const receive of this.inbox.receives()) this.cancelReceive(receive, this.fault);
  }

  destinationFor(frame: Frame, abandon?: () => void): PayloadDestination {
    if (this.fault) return { into: [], finish: () => {} };
    this.outbox.heard(frame);
    if (!this.link.isNext(frame)) return { into: [], finish: () => this.link.arrived(frame, false) };
    // The sender has moved to another carrier in the middle of this frame.
    this.abandon();
    const arriving = { berth: this.inbox.bufferFor(frame), abandon };
    this.arriving = arriving;
    return {
      into: arriving.berth.into,
      finish: (): void => {
        if (this.arriving !== arriving || this.fault) return;
        this.arriving = undefined;
        this.take(frame, arriving.berth);
      },
    };
  }

  countersFor(flow: number): GroupCounters {
    let meter = this.meters.get(flow);
    if (!meter) {
      meter = { frames: 0, sent: new Map() };
      this.meters.set(flow, meter);
    }
    return meter;
  }

  pump(): void {
    if (!this.fault) this.link.pump();
  }

  tick(elapsedMs: number): void {
    if (!this.fault) this.link.tick(elapsedMs);
  }

  private take(frame: Frame, berth: ReceiveBuffer): void {
    this.countersFor(frame.flow).frames++;
    if (frame.kind === "accept") {
      this.outbox.accept(frame);
    } else if (frame.kind === "refuse") {
      const send = this.outbox.find(frame);
      if (send) this.cancelSend(send, new PeerFault("it gave up receiving"));
    } else {
      this.inbox.complete(frame, berth);
    }
    this.link.arrived(frame, true);
  }

  private abandon(): void {
    this.arriving?.abandon?.();
    this.arriving = undefined;
  }

  private count({ id, length }: OutgoingFrame, { name }: Transport, again: boolean): void {
    if (length === 0) return;
    const meter = this.countersFor(id.flow);
    const sent = meter.sent.get(name) ?? { bytes: 0, resentBytes: 0 };
    meter.sent.set(name, sent);
    if (again) {
      sent.resentBytes += length;
    } else {
      sent.bytes += length;
      meter.frames++;
    }
  }
}
