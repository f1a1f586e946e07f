import { subjectToken } from "../../protocol/subjects.js";
import type { RankAddress, TransportName } from "../collective/types.js";
import { scatterBytes } from "./bytes.js";
import { decodeHeader, type Frame, headerBytes } from "./frame.js";

/** One way to a peer. It keeps frames in order, but may lose any of them. */
export interface Transport {
  readonly name: TransportName;
  /** The payload that suits one frame. */
  readonly chunkBytes: number;
  /** How much may be unacknowledged. */
  readonly windowBytes: number;
  send(header: Buffer, payload: readonly Uint8Array[]): void;
  /** Stops reading the payloads given so far, on a carrier that does not copy them. */
  release?(): void;
  /** Gives the carrier up, if there is another to fall back on. */
  cut?(): void;
}

/** Where a frame's payload goes. With no `into`, it is skipped. */
export interface PayloadDestination {
  into: readonly Uint8Array[];
  /** Called once the whole payload is there. */
  finish(): void;
}

/** What carriers tell their endpoint. Peers go by `nameOf` their address. */
export interface TransportListener {
  /** A carrier that lands a payload bit by bit passes `abandon`, after which it writes no more of it. */
  arriving(peer: string, frame: Frame, abandon?: () => void): PayloadDestination;
  /** The best carrier to this peer is now another one. */
  rerouted(peer: string): void;
  gone(peer: string, cause: string): void;
}

/** An address as one token of a NATS subject. */
export function peerName({ instance, device }: RankAddress): string {
  return `${subjectToken(instance)}-${device}`;
}

/** Hands over a frame that has arrived in one piece. */
export function deliverFrame(receiver: TransportListener, peer: string, bytes: Buffer): void {
  const frame = decodeHeader(bytes);
  if (bytes.length !== headerBytes + frame.length) throw new Error("a frame is not as long as its header says");
  const landing = receiver.arriving(peer, frame);
  scatterBytes(bytes.subarray(headerBytes), landing.into);
  landing.finish();
}
