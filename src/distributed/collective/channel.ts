import type { Frame, MessageId, TrafficClass } from "../transport/frame.js";
import { type OutgoingFrame, ReliableLink } from "../transport/reliable-link.js";
import type { PayloadDestination, Transport, TransportName } from "../transport/transport.js";
import {
  PeerFault,
  type PendingReceive,
  type PendingSend,
  type ReceiveBuffer,
  ReceiveQueue,
  SendQueue,
} from "./queues.js";

/** One process group's traffic on a channel. */
export interface GroupCounters {
  /** Grows while the group's frames move in either direction, which holds off its timeouts. */
  frames: number;
  sent: Map<TransportName, { bytes: number; resentBytes: number }>;
}

/** The send and receive queues for one peer, in one traffic class and epoch, and the reliable link that serves them. */
export class PeerChannel {
  private readonly sendQueue = new SendQueue();
  private readonly receiveQueue: ReceiveQueue;
  private readonly link: ReliableLink;
  private readonly counters = new Map<number, GroupCounters>();
  /** A frame whose payload has begun to arrive. */
  private arriving: { buffer: ReceiveBuffer; abandon: (() => void) | undefined } | undefined;
  private fault: PeerFault | undefined;

  constructor(epoch: number, trafficClass: TrafficClass, route: () => Transport, isStale: (id: MessageId) => boolean) {
    this.receiveQueue = new ReceiveQueue(this.sendQueue, isStale);
    this.link = new ReliableLink(epoch, trafficClass, route, {
      next: (chunkBytes) => this.sendQueue.next(chunkBytes),
      sent: (frame, transport, again) => this.count(frame, transport, again),
      refunded: () => this.receiveQueue.refunded,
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
    else this.sendQueue.add(send);
    this.pump();
  }

  /** An eager message that came before its sender went away can still be received. */
  receive(receive: PendingReceive): void {
    this.receiveQueue.add(receive);
    if (this.fault) this.cancelReceive(receive, this.fault);
    this.pump();
  }

  cancelSend(send: PendingSend, error: unknown): void {
    if (!this.sendQueue.remove(send)) return;
    this.link.withdraw(send.id);
    this.sendQueue.signal("cancel", send.id);
    send.reject(error);
    this.pump();
  }

  cancelReceive(receive: PendingReceive, error: unknown): void {
    if (!this.receiveQueue.remove(receive)) return;
    if (this.arriving?.buffer.receive === receive) this.abandon();
    if (receive.size !== undefined) this.sendQueue.signal("refuse", receive.id);
    receive.reject(error);
    this.pump();
  }

  dropStale(): void {
    this.receiveQueue.dropStale();
    this.pump();
  }

  /** The peer is gone for the rest of the epoch. */
  fail(cause: string): void {
    this.fault ??= new PeerFault(cause);
    for (const send of this.sendQueue.sends()) this.cancelSend(send, this.fault);
    for (const receive of this.receiveQueue.receives()) this.cancelReceive(receive, this.fault);
  }

  /** Says where the payload of a frame goes, once its header has arrived. */
  destinationFor(frame: Frame, abandon?: () => void): PayloadDestination {
    if (this.fault) return { into: [], finish: () => {} };
    this.sendQueue.noteRefund(frame);
    if (!this.link.isNext(frame)) return { into: [], finish: () => this.link.arrived(frame, false) };
    // The sender has moved to another transport in the middle of this frame.
    this.abandon();
    const arriving = { buffer: this.receiveQueue.bufferFor(frame), abandon };
    this.arriving = arriving;
    return {
      into: arriving.buffer.into,
      finish: (): void => {
        if (this.arriving !== arriving || this.fault) return;
        this.arriving = undefined;
        this.take(frame, arriving.buffer);
      },
    };
  }

  countersFor(groupId: number): GroupCounters {
    let counters = this.counters.get(groupId);
    if (!counters) {
      counters = { frames: 0, sent: new Map() };
      this.counters.set(groupId, counters);
    }
    return counters;
  }

  pump(): void {
    if (!this.fault) this.link.pump();
  }

  tick(elapsedMs: number): void {
    if (!this.fault) this.link.tick(elapsedMs);
  }

  private take(frame: Frame, buffer: ReceiveBuffer): void {
    this.countersFor(frame.groupId).frames++;
    if (frame.kind === "accept") {
      this.sendQueue.accept(frame);
    } else if (frame.kind === "refuse") {
      const send = this.sendQueue.find(frame);
      if (send) this.cancelSend(send, new PeerFault("it gave up receiving"));
    } else {
      this.receiveQueue.complete(frame, buffer);
    }
    this.link.arrived(frame, true);
  }

  private abandon(): void {
    this.arriving?.abandon?.();
    this.arriving = undefined;
  }

  private count({ id, length }: OutgoingFrame, { name }: Transport, again: boolean): void {
    if (length === 0) return;
    const counters = this.countersFor(id.groupId);
    const sent = counters.sent.get(name) ?? { bytes: 0, resentBytes: 0 };
    counters.sent.set(name, sent);
    if (again) {
      sent.resentBytes += length;
    } else {
      sent.bytes += length;
      counters.frames++;
    }
  }
}
