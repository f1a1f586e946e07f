import { at, range, sumOf } from "../../support/collections.js";
import { gatherBytes } from "./bytes.js";
import { type TrafficClass, trafficClasses } from "./frame.js";
import {
  countersOf,
  doorbell,
  exits,
  type PodMemory,
  reportExit,
  ringBufferBytes,
  ringBufferMemory,
  wake,
} from "./pod-memory.js";
import { deliverFrame, peerName, type RankAddress, type Transport, type TransportListener } from "./transport.js";

interface Neighbour {
  counters: Int32Array;
  exitsSeen: number;
  incoming: RingBuffer[];
  outgoing: Transport[];
}

/**
 * The transports between the threads of one pod: a ring buffer in shared memory for each direction and traffic class. A
 * reader sleeps on its doorbell counter until a writer wakes it.
 */
export class ShmTransports {
  private readonly neighbours = new Map<string, Neighbour>();
  private closed = false;

  constructor(
    private readonly pod: PodMemory,
    private readonly address: RankAddress,
    private readonly listener: TransportListener,
  ) {
    const self = address.device;
    if (self >= pod.devices) throw new RangeError(`device ${self} is not among the pod's ${pod.devices}`);
    for (const device of range(pod.devices).filter((other) => other !== self)) {
      const counters = countersOf(pod, device);
      this.neighbours.set(peerName({ ...address, device }), {
        counters,
        exitsSeen: Atomics.load(counters, exits),
        incoming: trafficClasses.map((_, index) => new RingBuffer(...ringBufferMemory(pod, device, self, index))),
        outgoing: trafficClasses.map((_, index) =>
          ringBufferTransport(new RingBuffer(...ringBufferMemory(pod, self, device, index)), counters),
        ),
      });
    }
  }

  to(peer: string, trafficClass: TrafficClass): Transport | undefined {
    const neighbour = this.neighbours.get(peer);
    return neighbour && at(neighbour.outgoing, trafficClasses.indexOf(trafficClass));
  }

  /** Reads until `close`. */
  async listen(): Promise<void> {
    const counters = countersOf(this.pod, this.address.device);
    while (!this.closed) {
      const wakeUps = Atomics.load(counters, doorbell);
      for (const [peer, neighbour] of this.neighbours) this.read(peer, neighbour);
      const sleep = Atomics.waitAsync(counters, doorbell, wakeUps);
      // Even a busy reader must leave sockets and timers their turn.
      await (sleep.async ? sleep.value : new Promise(setImmediate));
    }
  }

  close(): void {
    this.closed = true;
    reportExit(this.pod, this.address.device);
  }

  private read(peer: string, neighbour: Neighbour): void {
    // Loaded first, so that a rank's last frames are delivered before its exit is reported.
    const exited = Atomics.load(neighbour.counters, exits);
    for (const ringBuffer of neighbour.incoming)
      ringBuffer.drain((record) => deliverFrame(this.listener, peer, record));
    if (exited !== neighbour.exitsSeen) this.listener.gone(peer, "its thread has ended");
    neighbour.exitsSeen = exited;
  }
}

function ringBufferTransport(ringBuffer: RingBuffer, reader: Int32Array): Transport {
  return {
    name: "memory",
    chunkBytes: ringBufferBytes / 8,
    windowBytes: ringBufferBytes / 2,
    send(header, payload): void {
      // Only several busy epochs together can fill a ring buffer, and their links resend what it drops.
      if (ringBuffer.write([header, ...payload])) wake(reader);
    },
  };
}

// The indexes of a ring buffer's two counters.
const written = 0;
const read = 1;
const prefixBytes = 8;
const wrapMark = 0xffffffff;

/**
 * A single-producer, single-consumer queue. A record is a length and that many bytes, never split by the
 * end of the memory, whose size is a power of two. Both counters run on and wrap around at 2³².
 */
export class RingBuffer {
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
    gatherBytes(parts, this.memory, start + prefixBytes);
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
