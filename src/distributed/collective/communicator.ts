import { type Clock, every, sleep, systemClock } from "../../support/clock.js";
import { type Logger, silentLogger } from "../../support/log.js";
import { Network, type NetworkOptions } from "../transport/network.js";
import type { PodMemory } from "../transport/pod-memory.js";
import { ShmTransports } from "../transport/shm.js";
import { peerName, type RankAddress } from "../transport/transport.js";
import { Multiplexer } from "./multiplexer.js";
import type { ProcessGroup, ProcessGroupOptions } from "./process-group.js";
import { ShmCommunicator } from "./shm-communicator.js";

/**
 * One rank's connections to all other ranks, which its process groups share. Only the thread that opened it uses it.
 */
export interface Communicator {
  readonly address: RankAddress;
  /** The fast path for small all-reduces within the pod. It is absent if the pod has one rank. */
  readonly shm?: ShmCommunicator | undefined;
  /** Unlike torch's `new_group` it does not wait for the other members. What they send before this call is kept. */
  newGroup(options: ProcessGroupOptions): ProcessGroup;
  /** Closes the groups of every epoch before `epoch`, and soon frees all that those epochs held. */
  retireBefore(epoch: number): void;
  /** Gives sent messages a moment to arrive, then tells the peers that this rank has gone. */
  close(): Promise<void>;
}

export interface CommunicatorOptions {
  address: RankAddress;
  /** Shared memory, through which the rank reaches the other ranks of its pod. */
  pod?: PodMemory;
  /** How it reaches the ranks of other pods. */
  network?: NetworkOptions;
  log?: Logger;
}

const tickMs = 50;
/** A busy thread reads nothing, so at most this much of a late tick counts towards a peer's timeout. */
const maxElapsedMs = 500;
const drainTimeoutMs = 1000;

/**
 * Starts a rank's transports and the timer that drives resends and timeouts. It is `init_process_group`'s counterpart.
 */
export async function openCommunicator(
  options: CommunicatorOptions,
  clock: Clock = systemClock,
): Promise<Communicator> {
  const { address, pod, log = silentLogger } = options;
  const multiplexer: Multiplexer = new Multiplexer(address, (peer, trafficClass) => {
    const transport = shm?.to(peer, trafficClass) ?? network?.to(peer, trafficClass);
    if (!transport) throw new Error(`${peer} is outside this pod, and ${peerName(address)} has no network`);
    return transport;
  });
  const shm = pod && new ShmTransports(pod, address, multiplexer);
  const network = options.network && (await Network.open(peerName(address), options.network, multiplexer, log));
  void shm?.listen();
  await network?.listen();

  let lastTick = clock.now();
  const stopTicking = every(clock, tickMs, () => {
    const elapsedMs = Math.min(clock.now() - lastTick, maxElapsedMs);
    lastTick = clock.now();
    if (multiplexer.tick(elapsedMs)) network?.keepOnly(multiplexer.peers());
    network?.tick(elapsedMs);
  });

  const close = async (): Promise<void> => {
    multiplexer.retireBefore(Number.POSITIVE_INFINITY);
    const deadline = systemClock.now() + drainTimeoutMs;
    while (!multiplexer.drained && systemClock.now() < deadline) await sleep(systemClock, 5);
    stopTicking();
    shm?.close();
    await network?.close();
  };
  let closing: Promise<void> | undefined;
  return {
    address,
    shm: pod && pod.devices > 1 ? new ShmCommunicator(pod, address) : undefined,
    newGroup: (groupOptions) => multiplexer.newGroup(groupOptions),
    retireBefore: (epoch) => multiplexer.retireBefore(epoch),
    close(): Promise<void> {
      closing ??= close();
      return closing;
    },
  };
}
