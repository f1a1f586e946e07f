import { at, range } from "../../support/collections.js";
import { type Lane, lanes } from "../frame.js";
import { bell, countersOf, exits, type PodMemory, reportExit, ringBytes, ringMemory, wake } from "../pod-memory.js";
import type { Address } from "../types.js";
import { type Carrier, deliver, nameOf, type Receiver } from "./carrier.js";
import { Ring } from "./ring.js";

interface Neighbour {
  counters: Int32Array;
  exitsSeen: number;
  incoming: Ring[];
  outgoing: Carrier[];
}

/** Carries frames between the threads of one pod. A reader sleeps on its bell, which writers ring. */
export class MemoryCarriers {
  private readonly neighbours = new Map<string, Neighbour>();
  private closed = false;

  constructor(
    private readonly pod: PodMemory,
    private readonly address: Address,
    private readonly receiver: Receiver,
  ) {
    const self = address.device;
    if (self >= pod.devices) throw new RangeError(`device ${self} is not among the pod's ${pod.devices}`);
    for (const device of range(pod.devices).filter((other) => other !== self)) {
      const counters = countersOf(pod, device);
      this.neighbours.set(nameOf({ ...address, device }), {
        counters,
        exitsSeen: Atomics.load(counters, exits),
        incoming: lanes.map((_, lane) => new Ring(...ringMemory(pod, device, self, lane))),
        outgoing: lanes.map((_, lane) => ringCarrier(new Ring(...ringMemory(pod, self, device, lane)), counters)),
      });
    }
  }

  to(peer: string, lane: Lane): Carrier | undefined {
    const neighbour = this.neighbours.get(peer);
    return neighbour && at(neighbour.outgoing, lanes.indexOf(lane));
  }

  /** Reads until `close`. */
  async listen(): Promise<void> {
    const counters = countersOf(this.pod, this.address.device);
    while (!this.closed) {
      const rung = Atomics.load(counters, bell);
      for (const [peer, neighbour] of this.neighbours) this.read(peer, neighbour);
      const sleep = Atomics.waitAsync(counters, bell, rung);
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
    for (const ring of neighbour.incoming) ring.drain((record) => deliver(this.receiver, peer, record));
    if (exited !== neighbour.exitsSeen) this.receiver.gone(peer, "its thread has ended");
    neighbour.exitsSeen = exited;
  }
}

function ringCarrier(ring: Ring, reader: Int32Array): Carrier {
  return {
    name: "memory",
    chunkBytes: ringBytes / 8,
    windowBytes: ringBytes / 2,
    send(header, payload): void {
      // Only several busy epochs together can fill a ring, and their links resend what it drops.
      if (ring.write([header, ...payload])) wake(reader);
    },
  };
}
