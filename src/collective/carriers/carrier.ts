import { token } from "../../protocol/subjects.js";
import { scatter } from "../bytes.js";
import { decodeHeader, type Frame, headerBytes } from "../frame.js";
import type { Address, CarrierName } from "../types.js";

/** One way to a peer. It keeps frames in order, but may lose any of them. */
export interface Carrier {
  readonly name: CarrierName;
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
export interface Landing {
  into: readonly Uint8Array[];
  /** Called once the whole payload is there. */
  finish(): void;
}

/** What carriers tell their endpoint. Peers go by `nameOf` their address. */
export interface Receiver {
  /** A carrier that lands a payload bit by bit passes `abandon`, after which it writes no more of it. */
  arriving(peer: string, frame: Frame, abandon?: () => void): Landing;
  /** The best carrier to this peer is now another one. */
  rerouted(peer: string): void;
  gone(peer: string, cause: string): void;
}

/** An address as one token of a NATS subject. */
export function nameOf({ instance, device }: Address): string {
  return `${token(instance)}-${device}`;
}

/** Hands over a frame that has arrived in one piece. */
export function deliver(receiver: Receiver, peer: string, bytes: Buffer): void {
  const frame = decodeHeader(bytes);
  if (bytes.length !== headerBytes + frame.length) throw new Error("a frame is not as long as its header says");
  const landing = receiver.arriving(peer, frame);
  scatter(bytes.subarray(headerBytes), landing.into);
  landing.finish();
}
