import { randomBytes } from "node:crypto";

export const maxMessageBytes = 64 * 2 ** 20;

// A fragment's header is a zero byte, with which no JSON starts, then the message's id (8 bytes), the fragment's
// offset (4) and the message's size (4).
const headerBytes = 17;
const maxUnfinishedBytes = 2 * maxMessageBytes;
const maxUnfinished = 256;

/** Cuts a message into fragments that fit NATS's `maxPayload`. A message that fits is left as it is. */
export function fragment(message: Buffer, maxPayload: number): Buffer[] {
  if (message.length > maxMessageBytes) {
    throw new RangeError(`a message of ${message.length} bytes is over the limit of ${maxMessageBytes}`);
  }
  if (message.length <= maxPayload) return [message];
  const room = maxPayload - headerBytes;
  if (room <= 0) throw new RangeError(`the NATS server's max_payload of ${maxPayload} bytes is too small`);
  const header = randomBytes(headerBytes).fill(0, 0, 1);
  header.writeUInt32LE(message.length, 13);
  return Array.from({ length: Math.ceil(message.length / room) }, (_, index) => {
    header.writeUInt32LE(index * room, 9);
    return Buffer.concat([header, message.subarray(index * room, (index + 1) * room)]);
  });
}

/** Puts fragments together again. A message that lost one is dropped whole. */
export class Reassembler {
  private readonly unfinished = new Map<bigint, { parts: Buffer[]; bytes: number }>();
  private heldBytes = 0;

  /** Returns the message that `data` is or completes. */
  add(data: Uint8Array): Buffer | undefined {
    const bytes = Buffer.from(data.buffer, data.byteOffset, data.length);
    if (bytes[0] !== 0) return bytes;
    if (bytes.length <= headerBytes) return undefined;
    const id = bytes.readBigUInt64LE(1);
    const size = bytes.readUInt32LE(13);
    const message = this.unfinished.get(id) ?? { parts: [], bytes: 0 };
    this.forget(id);
    if (bytes.readUInt32LE(9) !== message.bytes || size > maxMessageBytes) return undefined;
    message.parts.push(Buffer.from(bytes.subarray(headerBytes)));
    message.bytes += bytes.length - headerBytes;
    if (message.bytes >= size) return message.bytes === size ? Buffer.concat(message.parts) : undefined;

    this.unfinished.set(id, message);
    this.heldBytes += message.bytes;
    for (const oldest of this.unfinished.keys()) {
      if (this.heldBytes <= maxUnfinishedBytes && this.unfinished.size <= maxUnfinished) break;
      this.forget(oldest);
    }
    return undefined;
  }

  private forget(id: bigint): void {
    this.heldBytes -= this.unfinished.get(id)?.bytes ?? 0;
    this.unfinished.delete(id);
  }
}
