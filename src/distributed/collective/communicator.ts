import { type Clock, every, sleep, systemClock } from "../../support/clock.js";
import { type Logger, silentLogger } from "../../support/log.js";
import { Network, type NetworkOptions } from "../transport/network.js";
import type { PodMemory } from "../transport/pod-memory.js";
import { ShmTransports } from "../transport/shm.js";
import { peerName } from "../transport/transport.js";
import { Multiplexer } from "./multiplexer.js";
import { ShmCommunicator } from "./shm-communicator.js";
import type { Communicator, RankAddress } from "./types.js";

export type { NetworkOptions };

export interface CommunicatorOptions {
  address: RankAddress;
  /** Reaches the other devices of this agent. */
  pod?: PodMemory;
  /** Reaches everyone else. */
  network?: NetworkOptions;
  log?: Logger;
}

const tickMs = 50;
/** While this thread is busy it reads nothing, so little of that time may be held against a peer. */
const maxElapsedMs = 500;
const drainTimeoutMs = 1000;

export async function openCommunicator(
  options: CommunicatorOptions,
  clock: Clock = systemClock,
): Promise<Communicator> {
  const { address, pod, log = silentLogger } = options;
  const exchange: Multiplexer = new Multiplexer(address, (peer, lane) => {
    const carrier = memory?.to(peer, lane) ?? network?.to(peer, lane);
    if (!carrier) throw new Error(`${peer} is outside this pod, and ${peerName(address)} has no network`);
    return carrier;
  });
  const memory = pod && new ShmTransports(pod, address, exchange);
  const network = options.network && (await Network.open(peerName(address), options.network, exchange, log));
  void memory?.listen();
  await network?.listen();

  let lastTick = clock.now();
  const stopTicking = every(clock, tickMs, () => {
    const elapsedMs = Math.min(clock.now() - lastTick, maxElapsedMs);
    lastTick = clock.now();
    if (exchange.tick(elapsedMs)) network?.keepOnly(exchange.peers());
    network?.tick(elapsedMs);
  });

  const close = async (): Promise<void> => {
    exchange.retireBefore(Number.POSITIVE_INFINITY);
    const deadline = systemClock.now() + drainTimeoutMs;
    while (!exchange.drained && systemClock.now() < deadline) await sleep(systemClock, 5);
    stopTicking();
    memory?.close();
    await network?.close();
  };
  let closing: Promise<void> | undefined;
  return {
    address,
    shm: pod && pod.devices > 1 ? new ShmCommunicator(pod, address) : undefined,
    newGroup: (groupOptions) => exchange.newGroup(groupOptions),
    retireBefore: (epoch) => exchange.retireBefore(epoch),
    close(): Promise<void> {
      closing ??= close();
      return closing;
    },
  };
}
