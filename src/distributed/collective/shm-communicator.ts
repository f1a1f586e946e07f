import { setImmediate as nextTurn } from "node:timers/promises";
import { isMainThread } from "node:worker_threads";
import { range } from "../../support/collections.js";
import { arrivals, countersOf, exits, type PodMemory, shmBufferBytes, shmBufferOf } from "../transport/pod-memory.js";
import { MissingRankError, type RankAddress } from "../transport/transport.js";
import { eagerLimitBytes } from "./queues.js";

/** A sleeping core takes about this long to wake, so it is cheaper to spin through a shorter wait. */
const spinMs = 0.1;
/**
 * A spin that succeeds earns one credit, and one that fails costs this many. Without credit a rank spins only at every
 * `barriersPerRetry`-th barrier, so it hardly spins when ranks outnumber cores.
 */
const missCost = 8;
const maxCredit = 8 * missCost;
const barriersPerRetry = 64;
/** After blocking for this long, the thread goes back to its event loop and waits there. */
const blockMs = 5;
const sliceMs = 50;

/**
 * The fast path for small collectives among all ranks of a pod, like vLLM's one-shot custom all-reduce. Each rank
 * writes to its own buffer in shared memory, waits at a barrier, and reads the others' buffers. A decode step does so
 * twice in every layer, where messages would cost more than its arithmetic. All ranks must make the same calls in the
 * same order.
 */
export class ShmCommunicator {
  private readonly own: Int32Array;
  private readonly peers: { device: number; counters: Int32Array; exited: number }[];
  private side = 0;
  private credit = maxCredit;
  private yields = 0;

  constructor(
    private readonly pod: PodMemory,
    private readonly address: RankAddress,
  ) {
    this.own = countersOf(pod, address.device);
    this.peers = range(pod.devices)
      .filter((device) => device !== address.device)
      .map((device) => ({ device, counters: countersOf(pod, device) }))
      .map((peer) => ({ ...peer, exited: Atomics.load(peer.counters, exits) }));
  }

  /** Every rank must have ended its last step. */
  beginStep(): void {
    this.side = 0;
  }

  /**
   * Returns each device's buffer for the next barrier, or nothing if messages would move fewer bytes. There are two
   * sets of buffers, used in turn, so a rank may write for the next barrier while another still reads from the last.
   */
  nextBuffers(length: number): Float32Array[] | undefined {
    const bytes = length * Float32Array.BYTES_PER_ELEMENT;
    if (bytes > (this.peers.length === 1 ? shmBufferBytes : eagerLimitBytes / this.peers.length)) return undefined;
    this.side ^= 1;
    return range(this.pod.devices).map((device) => shmBufferOf(this.pod, device, this.side, length));
  }

  /** Waits until every rank has called it. It returns a promise only if they are slow. */
  barrier(timeoutMs: number): Promise<void> | undefined {
    const last = Atomics.add(this.own, arrivals, 1);
    Atomics.notify(this.own, arrivals);
    if (this.yields > 0 || isMainThread) return this.awaitAll(last, timeoutMs);
    for (const { counters } of this.peers) {
      if (this.spin(counters, last) || Atomics.wait(counters, arrivals, last, blockMs) === "not-equal") continue;
      if (isAbsent(counters, last)) return this.awaitAll(last, timeoutMs);
    }
    return undefined;
  }

  /** Until `work` ends, every barrier yields to the event loop, so that the work can go on. */
  async yieldDuring(work: Promise<unknown>): Promise<void> {
    this.yields++;
    await work.finally(() => this.yields--);
  }

  private spin(counters: Int32Array, last: number): boolean {
    if (!isAbsent(counters, last)) return true;
    if (this.credit <= 0 && last % barriersPerRetry !== 0) return false;
    for (const deadline = performance.now() + spinMs; performance.now() < deadline; ) {
      for (let poll = 0; poll < 64; poll++) {
        if (isAbsent(counters, last)) continue;
        this.credit = Math.min(maxCredit, this.credit + 1);
        return true;
      }
    }
    this.credit = Math.max(0, this.credit - missCost);
    return false;
  }

  private async awaitAll(last: number, timeoutMs: number): Promise<void> {
    await nextTurn();
    for (const { device, counters, exited } of this.peers) {
      // Counted in slices, so that a time in which this thread did not run does not count against the peer.
      for (let waitedMs = 0; isAbsent(counters, last); waitedMs += sliceMs) {
        const hasEnded = Atomics.load(counters, exits) !== exited && isAbsent(counters, last);
        if (hasEnded) throw this.missing(device, "its thread has ended");
        if (waitedMs >= timeoutMs) throw this.missing(device, `nothing came for ${timeoutMs / 1000} s`);
        await Atomics.waitAsync(counters, arrivals, last, sliceMs).value;
      }
    }
  }

  private missing(device: number, cause: string): MissingRankError {
    const { instance } = this.address;
    return new MissingRankError(`device ${device} of agent ${instance} is missing from a step: ${cause}`, {
      instance,
      device,
    });
  }
}

/** Whether a peer has yet to arrive. Equality is enough, since no rank is more than one barrier behind another. */
function isAbsent(counters: Int32Array, last: number): boolean {
  return Atomics.load(counters, arrivals) === last;
}
