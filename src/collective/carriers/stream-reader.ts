import { copy } from "../bytes.js";
import { decodeHeader, type Frame, headerBytes } from "../frame.js";
import type { Landing } from "./carrier.js";

/** A piece of a destination that is smaller than this is cheaper to copy into than to read into. */
const directBytes = 16 * 1024;

/** Cuts a byte stream into frames, and has the kernel write large payloads straight to where they belong. */
export class StreamReader {
  private readonly scratch = Buffer.allocUnsafeSlow(32 * 1024);
  private readonly header = Buffer.alloc(headerBytes);
  private landing: Landing | undefined;
  private pieceIndex = 0;
  /** What is still to fill of the header, or of the present piece of the landing. */
  private room: Uint8Array | undefined = this.header;
  /** Bytes to the end of the header or payload. */
  private remaining = headerBytes;
  private stopped = false;

  constructor(private readonly arriving: (frame: Frame) => Landing) {}

  /** Where the next read should go. */
  nextBuffer(): Uint8Array {
    return this.room && this.room.length >= directBytes ? this.room : this.scratch;
  }

  /** Takes `count` bytes that were read into what `nextBuffer` gave. Throws at a malformed header. */
  filled(count: number): void {
    if (this.nextBuffer() === this.scratch) this.push(this.scratch.subarray(0, count));
    else this.advance(count);
  }

  /** Takes bytes that were read into other memory. */
  push(bytes: Uint8Array): void {
    for (let start = 0; start < bytes.length && !this.stopped; ) {
      const count = Math.min(bytes.length - start, this.room?.length ?? this.remaining);
      if (this.room) copy(bytes.subarray(start, start + count), this.room, 0);
      start += count;
      this.advance(count);
    }
  }

  stop(): void {
    this.stopped = true;
  }

  private advance(count: number): void {
    this.remaining -= count;
    if (this.remaining > 0) {
      const pieceIsFull = count === this.room?.length;
      this.room = pieceIsFull ? this.landing?.into[++this.pieceIndex] : this.room?.subarray(count);
      return;
    }
    if (!this.landing) {
      const frame = decodeHeader(this.header);
      this.landing = this.arriving(frame);
      this.pieceIndex = 0;
      this.room = this.landing.into[0];
      this.remaining = frame.length;
      if (frame.length > 0) return;
    }
    const { landing } = this;
    this.landing = undefined;
    this.room = this.header;
    this.remaining = headerBytes;
    landing.finish();
  }
}
