import { encodeHeader, type Frame, type FrameKind, headerBytes, type MessageId, type TrafficClass } from "./frame.js";
import type { Transport } from "./transport.js";

/** A frame that is kept until the peer has it. */
export interface OutgoingFrame {
  kind: FrameKind;
  id: MessageId;
  value: number;
  payload: readonly Uint8Array[];
  length: number;
  acknowledged?: () => void;
}

export interface FrameSource {
  /** The next frame to send, now that the window has room. */
  next(chunkBytes: number): OutgoingFrame | undefined;
  sent(frame: OutgoingFrame, carrier: Transport, again: boolean): void;
  /** The `refunded` of outgoing frames. */
  refunded(): number;
}

const noMessage: MessageId = { flow: 0, step: 0, index: 0 };
const firstProbeMs = 50;
const maxProbeIntervalMs = 500;
/** A stream that is silent for this long may have lost its route without a word. */
const stalledMs = 5000;

export function controlFrame(kind: FrameKind, id: MessageId = noMessage, value = 0): OutgoingFrame {
  return { kind, id, value, payload: [], length: 0 };
}

/**
 * Frames to and from one peer, each exactly once and in order, over carriers that lose frames and come and go.
 * It is go-back-N, with one difference: silence is answered by a probe, and only a reported gap or a new carrier
 * by a resend. So a receiver that is merely busy never has more than one window waiting for it.
 */
export class ReliableLink {
  private carrier: Transport | undefined;
  /** The frames from number `acknowledged` on. The first `inFlight` have been sent in this round. */
  private readonly unacknowledged: OutgoingFrame[] = [];
  private acknowledged = 0;
  private inFlight = 0;
  private inFlightBytes = 0;
  private bytesSincePressing = 0;
  private round = 0;
  private silentMs = 0;
  private probeAtMs = firstProbeMs;

  private received = 0;
  private peerRound = 0;
  private gapReportedIn = -1;

  constructor(
    private readonly epoch: number,
    private readonly lane: TrafficClass,
    private readonly route: () => Transport,
    private readonly user: FrameSource,
  ) {}

  get drained(): boolean {
    return this.unacknowledged.length === 0;
  }

  /** Sends as much as the window allows. */
  pump(): void {
    const carrier = this.route();
    if (carrier !== this.carrier) this.goBack();
    this.carrier = carrier;
    while (this.inFlightBytes < carrier.windowBytes) {
      const kept = this.unacknowledged[this.inFlight];
      const frame = kept ?? this.user.next(carrier.chunkBytes);
      if (!frame) return;
      if (!kept) this.unacknowledged.push(frame);
      this.bytesSincePressing += headerBytes + frame.length;
      const pressing = frame.acknowledged !== undefined || this.bytesSincePressing >= carrier.windowBytes / 4;
      if (pressing) this.bytesSincePressing = 0;
      this.transmit(frame, carrier, pressing);
      this.user.sent(frame, carrier, kept !== undefined);
      this.inFlight++;
      this.inFlightBytes += headerBytes + frame.length;
    }
  }

  /** Sends a frame that takes no sequence number. */
  signal(kind: "ack" | "probe" | "gap", value = 0): void {
    // Through `pump`, because a probe on a new carrier must follow the frames that it asks about.
    if (this.route() !== this.carrier) this.pump();
    this.transmit(controlFrame(kind, noMessage, value), this.route(), kind === "probe");
  }

  /** Whether `frame` is the one that the user is to get next. */
  isNext(frame: Frame): boolean {
    return isNumbered(frame) && frame.round >= this.peerRound && frame.sequence === this.received;
  }

  /** Accounts for a frame that has arrived whole, and was `taken` by the user or not. */
  arrived(frame: Frame, taken: boolean): void {
    this.peerRound = Math.max(this.peerRound, frame.round);
    if (taken) this.received++;
    this.takeAcknowledgement(frame.acknowledged);
    // It may be this side's acknowledgements that are being lost.
    if (frame.kind === "probe" && frame.value > 0) this.carrier?.cut?.();
    if (frame.kind === "gap" && frame.value === this.round && frame.acknowledged === this.acknowledged) this.goBack();
    this.pump();

    const ahead = frame.round === this.peerRound && frame.sequence > this.received;
    if (ahead && (frame.kind === "probe" || (isNumbered(frame) && this.gapReportedIn !== frame.round))) {
      this.gapReportedIn = frame.round;
      this.signal("gap", frame.round);
    } else if (frame.pressing) {
      this.signal("ack");
    }
  }

  /** Lets go of a message's memory. Its unacknowledged chunks keep their numbers, as `cancel` frames. */
  withdraw(id: MessageId): void {
    const chunks = this.unacknowledged.filter((frame) => frame.id === id && frame.kind === "chunk");
    for (const chunk of chunks) {
      if (this.unacknowledged.indexOf(chunk) < this.inFlight) this.inFlightBytes -= chunk.length;
      Object.assign(chunk, controlFrame("cancel", id));
    }
    if (chunks.length > 0) this.carrier?.release?.();
  }

  tick(elapsedMs: number): void {
    if (this.drained) return;
    this.silentMs += elapsedMs;
    if (this.silentMs < this.probeAtMs) return;
    this.probeAtMs = this.silentMs + Math.min(this.silentMs, maxProbeIntervalMs);
    const stalled = this.silentMs >= stalledMs;
    if (stalled) this.carrier?.cut?.();
    this.signal("probe", Number(stalled));
  }

  private takeAcknowledgement(count: number): void {
    while (this.acknowledged < count) {
      const frame = this.unacknowledged.shift();
      if (!frame) return;
      this.acknowledged++;
      if (this.inFlight > 0) {
        this.inFlight--;
        this.inFlightBytes -= headerBytes + frame.length;
      }
      this.restartProbes();
      frame.acknowledged?.();
    }
  }

  private goBack(): void {
    this.round++;
    this.inFlight = 0;
    this.inFlightBytes = 0;
    this.restartProbes();
  }

  private restartProbes(): void {
    this.silentMs = 0;
    this.probeAtMs = firstProbeMs;
  }

  private transmit({ kind, id, value, payload, length }: OutgoingFrame, carrier: Transport, pressing: boolean): void {
    const header = encodeHeader({
      kind,
      lane: this.lane,
      pressing,
      length,
      flow: id.flow,
      round: this.round,
      epoch: this.epoch,
      step: id.step,
      index: id.index,
      value,
      sequence: this.acknowledged + this.inFlight,
      acknowledged: this.received,
      refunded: this.user.refunded(),
    });
    carrier.send(header, payload);
  }
}

function isNumbered({ kind }: Frame): boolean {
  return kind !== "ack" && kind !== "probe" && kind !== "gap";
}
