import { type Clock, every, sleep, systemClock } from "../support/clock.js";
import { type Logger, silentLogger } from "../support/log.js";
import { Board } from "./board.js";
import { nameOf } from "./carriers/carrier.js";
import { MemoryCarriers } from "./carriers/memory.js";
import { Network, type NetworkOptions } from "./carriers/network.js";
import { Exchange } from "./exchange.js";
import type { PodMemory } from "./pod-memory.js";
import type { Address, Endpoint } from "./types.js";

export type { NetworkOptions };

export interface EndpointOptions {
  address: Address;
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

export async function openEndpoint(options: EndpointOptions, clock: Clock = systemClock): Promise<Endpoint> {
  const { address, pod, log = silentLogger } = options;
  const exchange: Exchange = new Exchange(address, (peer, lane) => {
    const carrier = memory?.to(peer, lane) ?? network?.to(peer, lane);
    if (!carrier) throw new Error(`${peer} is outside this pod, and ${nameOf(address)} has no network`);
    return carrier;
  });
  const memory = pod && new MemoryCarriers(pod, address, exchange);
  const network = options.network && (await Network.open(nameOf(address), options.network, exchange, log));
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
    board: pod && pod.devices > 1 ? new Board(pod, address) : undefined,
    group: (groupOptions) => exchange.group(groupOptions),
    retireBefore: (epoch) => exchange.retireBefore(epoch),
    close(): Promise<void> {
      closing ??= close();
      return closing;
    },
  };
}
