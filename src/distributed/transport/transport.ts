import { subjectToken } from "../../protocol/subjects.js";
import { scatterBytes } from "./bytes.js";
import { decodeHeader, type Frame, headerBytes } from "./frame.js";

/** Identifies a rank's thread. Unlike a rank's number, it is the same in every group and epoch. */
export interface RankAddress {
  /** The agent process, as in `Member.instance`. */
  instance: string;
  device: number;
}

/** "memory" is shared memory within a pod, and "direct" is TCP between pods. */
export type TransportName = "memory" | "direct" | "nats";

/** Sends frames to one peer. It keeps them in order but may lose any, which `ReliableLink` makes up for. */
export interface Transport {
  readonly name: TransportName;
  /** The best payload size for one frame. */
  readonly chunkBytes: number;
  /** How many bytes may be sent and not yet acknowledged. */
  readonly windowBytes: number;
  send(header: Buffer, payload: readonly Uint8Array[]): void;
  /** Stops reading the payloads given so far, on a transport that does not copy them. */
  release?(): void;
  /** Closes the transport, if there is another to fall back on. */
  cut?(): void;
}

/** Where a frame's payload goes. If `into` is empty, the payload is skipped. */
export interface PayloadDestination {
  into: readonly Uint8Array[];
  /** Called once the whole payload is there. */
  finish(): void;
}

/** Takes the frames and events of all transports. A `peer` is the `peerName` of an address. */
export interface TransportListener {
  /**
   * A frame's header has arrived. A transport that writes the payload piece by piece passes `abandon`, which makes it
   * write no more.
   */
  arriving(peer: string, frame: Frame, abandon?: () => void): PayloadDestination;
  /** The best transport to this peer is now another one. */
  rerouted(peer: string): void;
  gone(peer: string, cause: string): void;
}

/** A peer has died, or has kept an operation waiting past its timeout. */
export class MissingRankError extends Error {
  override readonly name: string = "MissingRankError";

  constructor(
    message: string,
    readonly peer: RankAddress,
  ) {
    super(message);
  }
}

/** An address as one token of a NATS subject. */
export function peerName({ instance, device }: RankAddress): string {
  return `${subjectToken(instance)}-${device}`;
}

/** Hands over a frame that has arrived in one piece. */
export function deliverFrame(listener: TransportListener, peer: string, bytes: Buffer): void {
  const frame = decodeHeader(bytes);
  if (bytes.length !== headerBytes + frame.length) throw new Error("a frame is not as long as its header says");
  const destination = listener.arriving(peer, frame);
  scatterBytes(bytes.subarray(headerBytes), destination.into);
  destination.finish();
}
