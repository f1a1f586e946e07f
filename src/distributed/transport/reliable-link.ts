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

/** Gives a link the frames that it sends. */
interface FrameSource {
  /** The next frame to send, now that the window has room. */
  next(chunkBytes: number): OutgoingFrame | undefined;
  sent(frame: OutgoingFrame, transport: Transport, again: boolean): void;
  /** The value for `Frame.refunded` in outgoing frames. */
  refunded(): number;
}

const noMessage: MessageId = { groupId: 0, step: 0, index: 0 };
const firstProbeMs = 50;
const maxProbeIntervalMs = 500;
/** A stream that is silent for this long may have lost its route without any error. */
const stalledMs = 5000;

export function controlFrame(kind: FrameKind, id: MessageId = noMessage, value = 0): OutgoingFrame {
  return { kind, id, value, payload: [], length: 0 };
}

/**
 * Delivers frames to and from one peer exactly once and in order, over transports that lose frames and come and go. It
 * is go-back-N, with one difference: a timeout sends only a probe, and frames are resent only after a reported gap or a
 * change of transport. So a receiver that is merely busy never has more than one window waiting for it.
 */
export class ReliableLink {
  private transport: Transport | undefined;
  /** The frames from number `acknowledged` on. The first `inFlight` have been sent in this round. */
  private readonly unacknowledged: OutgoingFrame[] = [];
  private acknowledged = 0;
  private inFlight = 0;
  private inFlightBytes = 0;
  private bytesSinceAckRequest = 0;
  private round = 0;
  private silentMs = 0;
  private probeAtMs = firstProbeMs;

  private received = 0;
  private peerRound = 0;
  private gapReportedIn = -1;

  constructor(
    private readonly epoch: number,
    private readonly trafficClass: TrafficClass,
    private readonly route: () => Transport,
    private readonly source: FrameSource,
  ) {}

  get drained(): boolean {
    return this.unacknowledged.length === 0;
  }

  /** Sends as much as the window allows. */
  pump(): void {
    const transport = this.route();
    if (transport !== this.transport) this.goBack();
    this.transport = transport;
    while (this.inFlightBytes < transport.windowBytes) {
      const kept = this.unacknowledged[this.inFlight];
      const frame = kept ?? this.source.next(transport.chunkBytes);
      if (!frame) return;
      if (!kept) this.unacknowledged.push(frame);
      this.bytesSinceAckRequest += headerBytes + frame.length;
      const ackRequested = frame.acknowledged !== undefined || this.bytesSinceAckRequest >= transport.windowBytes / 4;
      if (ackRequested) this.bytesSinceAckRequest = 0;
      this.transmit(frame, transport, ackRequested);
      this.source.sent(frame, transport, kept !== undefined);
      this.inFlight++;
      this.inFlightBytes += headerBytes + frame.length;
    }
  }

  /** Sends a frame that takes no sequence number. */
  signal(kind: "ack" | "probe" | "gap", value = 0): void {
    // Pump first, because a probe on a new transport must follow the frames that it asks about.
    if (this.route() !== this.transport) this.pump();
    this.transmit(controlFrame(kind, noMessage, value), this.route(), kind === "probe");
  }

  /** Whether `frame` is the next in sequence. Any other is dropped. */
  isNext(frame: Frame): boolean {
    return isNumbered(frame) && frame.round >= this.peerRound && frame.sequence === this.received;
  }

  /** Accounts for a frame that has arrived whole. It was `taken` if it was the next in sequence. */
  arrived(frame: Frame, taken: boolean): void {
    this.peerRound = Math.max(this.peerRound, frame.round);
    if (taken) this.received++;
    this.takeAcknowledgement(frame.acknowledged);
    // The peer has heard nothing for a long time, so the stream that carries our acknowledgements may be dead.
    if (frame.kind === "probe" && frame.value > 0) this.transport?.cut?.();
    if (frame.kind === "gap" && frame.value === this.round && frame.acknowledged === this.acknowledged) this.goBack();
    this.pump();

    const ahead = frame.round === this.peerRound && frame.sequence > this.received;
    if (ahead && (frame.kind === "probe" || (isNumbered(frame) && this.gapReportedIn !== frame.round))) {
      this.gapReportedIn = frame.round;
      this.signal("gap", frame.round);
    } else if (frame.ackRequested) {
      this.signal("ack");
    }
  }

  /** Stops using a cancelled message's memory. Its unacknowledged chunks keep their numbers, as `cancel` frames. */
  withdraw(id: MessageId): void {
    const chunks = this.unacknowledged.filter((frame) => frame.id === id && frame.kind === "chunk");
    for (const chunk of chunks) {
      if (this.unacknowledged.indexOf(chunk) < this.inFlight) this.inFlightBytes -= chunk.length;
      Object.assign(chunk, controlFrame("cancel", id));
    }
    if (chunks.length > 0) this.transport?.release?.();
  }

  tick(elapsedMs: number): void {
    if (this.drained) return;
    this.silentMs += elapsedMs;
    if (this.silentMs < this.probeAtMs) return;
    this.probeAtMs = this.silentMs + Math.min(this.silentMs, maxProbeIntervalMs);
    const stalled = this.silentMs >= stalledMs;
    if (stalled) this.transport?.cut?.();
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

  private transmit(
    { kind, id, value, payload, length }: OutgoingFrame,
    transport: Transport,
    ackRequested: boolean,
  ): void {
    const header = encodeHeader({
      kind,
      trafficClass: this.trafficClass,
      ackRequested,
      length,
      groupId: id.groupId,
      round: this.round,
      epoch: this.epoch,
      step: id.step,
      index: id.index,
      value,
      sequence: this.acknowledged + this.inFlight,
      acknowledged: this.received,
      refunded: this.source.refunded(),
    });
    transport.send(header, payload);
  }
}

function isNumbered({ kind }: Frame): boolean {
  return kind !== "ack" && kind !== "probe" && kind !== "gap";
}
