import { at, range, sumOf } from "../../support/collections.js";
import type { RankAddress } from "../collective/types.js";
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
import { deliverFrame, peerName, type Transport, type TransportListener } from "./transport.js";

interface Neighbour {
  counters: Int32Array;
  exitsSeen: number;
  incoming: RingBuffer[];
  outgoing: Transport[];
}

/** Carries frames between the threads of one pod. A reader sleeps on its bell, which writers ring. */
export class ShmTransports {
  private readonly neighbours = new Map<string, Neighbour>();
  private closed = false;

  constructor(
    private readonly pod: PodMemory,
    private readonly address: RankAddress,
    private readonly receiver: TransportListener,
  ) {
    const self = address.device;
    if (self >= pod.devices) throw new RangeError(`device ${self} is not among the pod's ${pod.devices}`);
    for (const device of range(pod.devices).filter((other) => other !== self)) {
      const counters = countersOf(pod, device);
      this.neighbours.set(peerName({ ...address, device }), {
        counters,
        exitsSeen: Atomics.load(counters, exits),
        incoming: trafficClasses.map((_, lane) => new RingBuffer(...ringBufferMemory(pod, device, self, lane))),
        outgoing: trafficClasses.map((_, lane) =>
          ringBufferTransport(new RingBuffer(...ringBufferMemory(pod, self, device, lane)), counters),
        ),
      });
    }
  }

  to(peer: string, lane: TrafficClass): Transport | undefined {
    const neighbour = this.neighbours.get(peer);
    return neighbour && at(neighbour.outgoing, trafficClasses.indexOf(lane));
  }

  /** Reads until `close`. */
  async listen(): Promise<void> {
    const counters = countersOf(this.pod, this.address.device);
    while (!this.closed) {
      const rung = Atomics.load(counters, doorbell);
      for (const [peer, neighbour] of this.neighbours) this.read(peer, neighbour);
      const sleep = Atomics.waitAsync(counters, doorbell, rung);
      // Even a busy ring must leave sockets and timers their turn.
      await (sleep.async ? sleep.value : new Promise(setImmediate));
    }
  }

  close(): void {
    this.closed = true;
    reportExit(this.pod, this.address.device);
  }

  private read(peer: string, neighbour: Neighbour): void {
    // Counted first, so that a rank's last frames are read before its exit is.
    const exited = Atomics.load(neighbour.counters, exits);
    for (const ring of neighbour.incoming) ring.drain((record) => deliverFrame(this.receiver, peer, record));
    if (exited !== neighbour.exitsSeen) this.receiver.gone(peer, "its thread has ended");
    neighbour.exitsSeen = exited;
  }
}

function ringBufferTransport(ring: RingBuffer, reader: Int32Array): Transport {
  return {
    name: "memory",
    chunkBytes: ringBufferBytes / 8,
    windowBytes: ringBufferBytes / 2,
    send(header, payload): void {
      // Only several busy epochs together can fill a ring, and their links resend what it drops.
      if (ring.write([header, ...payload])) wake(reader);
    },
  };
}

const written = 0;
const read = 1;
const prefixBytes = 8;
const wrapMark = 0xffffffff;

/**
 * A queue of records from one thread to another. A record is a length and that many bytes, never split by the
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
