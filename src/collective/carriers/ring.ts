import { sumOf } from "../../support/collections.js";
import { gather } from "../bytes.js";

const written = 0;
const read = 1;
const prefixBytes = 8;
const wrapMark = 0xffffffff;

/**
 * A queue of records from one thread to another. A record is a length and that many bytes, never split by the
 * end of the memory, whose size is a power of two. Both counters run on and wrap around at 2³².
 */
export class Ring {
  constructor(
    private readonly counters: Int32Array,
    private readonly memory: Buffer,
  ) {}

  /** Appends `parts` as one record. Returns false if there is no room. */
  write(parts: readonly Uint8Array[]): boolean {
    const length = sumOf(parts, (part) => part.length);
    const head = Atomics.load(this.counters, written);
    const free = this.memory.length - ((head - Atomics.load(this.counters, read)) | 0);
    const offset = head & (this.memory.length - 1);
    const skipped = offset + recordBytes(length) > this.memory.length ? this.memory.length - offset : 0;
    if (skipped + recordBytes(length) > free) return false;
    if (skipped > 0) this.memory.writeUInt32LE(wrapMark, offset);
    const start = skipped > 0 ? 0 : offset;
    this.memory.writeUInt32LE(length, start);
    gather(parts, this.memory, start + prefixBytes);
    Atomics.store(this.counters, written, head + skipped + recordBytes(length));
    return true;
  }

  /** Takes the records that are there now. Each is valid only during its call. */
  drain(take: (record: Buffer) => void): void {
    const head = Atomics.load(this.counters, written);
    for (let tail = Atomics.load(this.counters, read); tail !== head; ) {
      const offset = tail & (this.memory.length - 1);
      const length = this.memory.readUInt32LE(offset);
      if (length !== wrapMark) take(this.memory.subarray(offset + prefixBytes, offset + prefixBytes + length));
      tail = (tail + (length === wrapMark ? this.memory.length - offset : recordBytes(length))) | 0;
      Atomics.store(this.counters, read, tail);
    }
  }
}

function recordBytes(length: number): number {
  return prefixBytes + ((length + 7) & ~7);
}
