import { at } from "../../support/collections.js";

/**
 * Messages follow MPI's two protocols. A small one is sent eagerly, as one `message` frame. A large one takes a
 * rendezvous: an `offer`, which the receiver answers with `accept` once it has a buffer, and then `chunk`s. The
 * receiver gives it up with `refuse`, and the sender with `cancel`. The last three kinds serve `ReliableLink` itself,
 * and take no sequence number.
 */
export const frameKinds = ["message", "offer", "accept", "chunk", "refuse", "cancel", "ack", "probe", "gap"] as const;
export type FrameKind = (typeof frameKinds)[number];

/** Each class has its own streams and windows, so that a step's messages never queue behind a bulk transfer. */
export const trafficClasses = ["step", "bulk"] as const;
export type TrafficClass = (typeof trafficClasses)[number];

/** Names a message among all that one rank sends another in an epoch. */
export interface MessageId {
  groupId: number;
  step: number;
  index: number;
}

/** The header of a frame, which is the unit that transports send. Ranks of different releases must agree on it. */
export interface Frame extends MessageId {
  kind: FrameKind;
  trafficClass: TrafficClass;
  /** Asks for an acknowledgement at once. Otherwise one rides on the next frame back. */
  ackRequested: boolean;
  epoch: number;
  /** Bytes of payload after the header. */
  length: number;
  /** An offer's size, a chunk's offset, the round in which a gap was seen, or 1 for a probe after a long silence. */
  value: number;
  sequence: number;
  /** Grows each time that the sender goes back to resend. */
  round: number;
  /** How many frames have come in order from the other side. */
  acknowledged: number;
  /** The total of the other side's eager credit that has been given back. */
  refunded: number;
}

export const headerBytes = 72;
export const maxFrameBytes = 512 * 1024;

const version = 1;
const words = ["length", "groupId", "round"] as const;
const counters = ["epoch", "step", "index", "value", "sequence", "acknowledged", "refunded"] as const;

export function encodeHeader(frame: Frame): Buffer {
  const header = Buffer.allocUnsafe(headerBytes);
  header[0] = version;
  header[1] = frameKinds.indexOf(frame.kind);
  header[2] = trafficClasses.indexOf(frame.trafficClass);
  header[3] = Number(frame.ackRequested);
  let offset = 4;
  for (const field of words) offset = header.writeUInt32LE(frame[field], offset);
  for (const field of counters) offset = header.writeDoubleLE(frame[field], offset);
  return header;
}

/** Throws if `bytes` does not start with a header that `encodeHeader` could have written. */
export function decodeHeader(bytes: Buffer): Frame {
  if (bytes.length < headerBytes) throw new Error("a frame is shorter than its header");
  if (bytes[0] !== version) throw new Error(`a frame has version ${bytes[0]}, and this rank speaks ${version}`);
  const kind = frameKinds[at(bytes, 1)];
  const trafficClass = trafficClasses[at(bytes, 2)];
  const length = bytes.readUInt32LE(4);
  if (!kind || !trafficClass || length > maxFrameBytes)
    throw new Error("a frame has an unknown kind or traffic class, or is too long");
  return {
    kind,
    trafficClass,
    ackRequested: bytes[3] === 1,
    length,
    groupId: bytes.readUInt32LE(8),
    round: bytes.readUInt32LE(12),
    epoch: readCounter(bytes, 16),
    step: readCounter(bytes, 24),
    index: readCounter(bytes, 32),
    value: readCounter(bytes, 40),
    sequence: readCounter(bytes, 48),
    acknowledged: readCounter(bytes, 56),
    refunded: readCounter(bytes, 64),
  };
}

export function isCounter(value: number): boolean {
  return Number.isSafeInteger(value) && value >= 0;
}

function readCounter(bytes: Buffer, offset: number): number {
  const value = bytes.readDoubleLE(offset);
  if (!isCounter(value)) throw new Error(`a frame has ${value} where a count belongs`);
  return value;
}

export function messageKey({ groupId, step, index }: MessageId): string {
  return `${groupId}/${step}/${index}`;
}
