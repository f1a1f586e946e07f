import type { Carrier, Landing } from "./carriers/carrier.js";
import type { Frame, Lane, MessageId } from "./frame.js";
import { type Berth, Inbox, PeerFault, type Receive } from "./inbox.js";
import { Link, type Outgoing } from "./link.js";
import { Outbox, type Send } from "./outbox.js";
import type { CarrierName } from "./types.js";

export interface FlowMeter {
  /** Grows while the flow's frames move, either way. */
  frames: number;
  sent: Map<CarrierName, { bytes: number; resentBytes: number }>;
}

/** All that passes between this rank and one peer, on one lane, in one epoch. */
export class Channel {
  private readonly outbox = new Outbox();
  private readonly inbox: Inbox;
  private readonly link: Link;
  private readonly meters = new Map<number, FlowMeter>();
  /** A frame whose payload has begun to land. */
  private arriving: { berth: Berth; abandon: (() => void) | undefined } | undefined;
  private fault: PeerFault | undefined;

  constructor(epoch: number, lane: Lane, route: () => Carrier, isStale: (id: MessageId) => boolean) {
    this.inbox = new Inbox(this.outbox, isStale);
    this.link = new Link(epoch, lane, route, {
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

  send(send: Send): void {
    if (this.fault) send.reject(this.fault);
    else this.outbox.add(send);
    this.pump();
  }

  /** A small message that came before its sender went away can still be received. */
  receive(receive: Receive): void {
    this.inbox.add(receive);
    if (this.fault) this.cancelReceive(receive, this.fault);
    this.pump();
  }

  cancelSend(send: Send, error: unknown): void {
    if (!this.outbox.remove(send)) return;
    this.link.withdraw(send.id);
    this.outbox.signal("cancel", send.id);
    send.reject(error);
    this.pump();
  }

  cancelReceive(receive: Receive, error: unknown): void {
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

  landingFor(frame: Frame, abandon?: () => void): Landing {
    if (this.fault) return { into: [], finish: () => {} };
    this.outbox.heard(frame);
    if (!this.link.isNext(frame)) return { into: [], finish: () => this.link.arrived(frame, false) };
    // The sender has moved to another carrier in the middle of this frame.
    this.abandon();
    const arriving = { berth: this.inbox.berthFor(frame), abandon };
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

  meter(flow: number): FlowMeter {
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

  private take(frame: Frame, berth: Berth): void {
    this.meter(frame.flow).frames++;
    if (frame.kind === "accept") {
      this.outbox.accept(frame);
    } else if (frame.kind === "refuse") {
      const send = this.outbox.find(frame);
      if (send) this.cancelSend(send, new PeerFault("it gave up receiving"));
    } else {
      this.inbox.landed(frame, berth);
    }
    this.link.arrived(frame, true);
  }

  private abandon(): void {
    this.arriving?.abandon?.();
    this.arriving = undefined;
  }

  private count({ id, length }: Outgoing, { name }: Carrier, again: boolean): void {
    if (length === 0) return;
    const meter = this.meter(id.flow);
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
