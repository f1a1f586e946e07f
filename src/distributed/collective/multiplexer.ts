import { createHash } from "node:crypto";
import { type Frame, isCounter, type MessageId, type TrafficClass } from "../transport/frame.js";
import {
  type PayloadDestination,
  peerName,
  type RankAddress,
  type Transport,
  type TransportListener,
} from "../transport/transport.js";
import { PeerChannel } from "./channel.js";
import { ChannelGroup } from "./channel-group.js";
import type { ProcessGroup, ProcessGroupOptions } from "./process-group.js";

/** Gives the best transport to a peer at this moment. */
type TransportSelector = (peer: string, trafficClass: TrafficClass) => Transport;

/** A rank keeps frames for this many epochs that it has not joined. It drops others, which are resent once it joins. */
const maxEarlyEpochs = 4;
/** A retired epoch goes on resending and acknowledging for this long, for peers that are still finishing it. */
const lingerMs = 30_000;

/**
 * Runs many process groups over one rank's transports. It creates the groups, and hands each frame that arrives to the
 * channel of its epoch and peer. It does no I/O and has no clock, so tests can drive it.
 */
export class Multiplexer implements TransportListener {
  private readonly epochs = new Map<number, EpochState>();
  private oldest = 0;

  constructor(
    private readonly address: RankAddress,
    private readonly route: TransportSelector,
  ) {}

  /** Whether all that was sent has been acknowledged by the peers that remain. */
  get drained(): boolean {
    return [...this.epochs.values()].every((epoch) => epoch.channels().every((channel) => channel.drained));
  }

  newGroup(options: ProcessGroupOptions): ProcessGroup {
    const names = options.ranks.map(peerName);
    const self = peerName(this.address);
    if (!names.includes(self) || new Set(names).size < names.length) {
      throw new RangeError(`group "${options.name}" must list ${self}, and no rank twice, but has ${names.join(", ")}`);
    }
    if (!isCounter(options.epoch)) throw new RangeError(`${options.epoch} is not an epoch`);
    if (options.epoch < this.oldest) throw new RangeError(`epoch ${options.epoch} has been retired`);
    return this.epoch(options.epoch).open(options, names.indexOf(self));
  }

  retireBefore(number: number): void {
    this.oldest = Math.max(this.oldest, number);
    for (const [each, epoch] of this.epochs) if (each < number && epoch.retiredForMs === undefined) epoch.retire();
  }

  /** The peers of every epoch that is still remembered. */
  peers(): Set<string> {
    return new Set([...this.epochs.values()].flatMap((epoch) => [...epoch.peers.keys()]));
  }

  /** Returns whether an epoch was forgotten. */
  tick(elapsedMs: number): boolean {
    const before = this.epochs.size;
    for (const [number, epoch] of this.epochs) {
      epoch.tick(elapsedMs);
      if ((epoch.retiredForMs ?? 0) >= lingerMs) this.epochs.delete(number);
    }
    return this.epochs.size < before;
  }

  arriving(peer: string, frame: Frame, abandon?: () => void): PayloadDestination {
    if (!this.epochs.has(frame.epoch) && !this.hasRoomFor(frame.epoch)) return { into: [], finish: () => {} };
    const epoch = this.epoch(frame.epoch);
    epoch.heard.add(peer);
    return epoch.channel(peer, frame.trafficClass).destinationFor(frame, abandon);
  }

  rerouted(peer: string): void {
    for (const epoch of this.epochs.values()) for (const channel of epoch.channels(peer)) channel.pump();
  }

  gone(peer: string, cause: string): void {
    for (const epoch of this.epochs.values()) epoch.lose(peer, cause);
  }

  private hasRoomFor(number: number): boolean {
    const early = [...this.epochs.values()].filter((epoch) => !epoch.joined && epoch.retiredForMs === undefined);
    return number >= this.oldest && early.length < maxEarlyEpochs;
  }

  private epoch(number: number): EpochState {
    let epoch = this.epochs.get(number);
    if (!epoch) {
      epoch = new EpochState(number, this.route);
      this.epochs.set(number, epoch);
    }
    return epoch;
  }
}

/**
 * What a rank knows of one epoch. Sequence numbers, credit and deaths all belong here, so a new epoch starts
 * clean whatever became of the last, even if a new thread has taken over a peer's address.
 */
class EpochState {
  /** Time since the epoch was retired, if it has been. */
  retiredForMs: number | undefined;
  /** The peers that have been heard from in this epoch. */
  readonly heard = new Set<string>();
  readonly peers = new Map<string, Partial<Record<TrafficClass, PeerChannel>>>();
  private readonly groups = new Map<number, ChannelGroup>();
  private readonly causesOfDeath = new Map<string, string>();

  constructor(
    private readonly number: number,
    private readonly route: TransportSelector,
  ) {}

  /** False while peers have sent frames of this epoch but this rank has no group in it. */
  get joined(): boolean {
    return this.groups.size > 0;
  }

  open(options: ProcessGroupOptions, rank: number): ChannelGroup {
    const id = createHash("sha256").update(options.name).digest().readUInt32LE();
    const taken = this.groups.get(id)?.options.name;
    if (taken !== undefined) {
      throw new Error(`group "${options.name}" needs another name, since epoch ${this.number} has had "${taken}"`);
    }
    const group = new ChannelGroup(id, options, rank, (address) => {
      const channel = this.channel(peerName(address), options.bulk ? "bulk" : "step");
      channel.announce();
      return channel;
    });
    this.groups.set(id, group);
    return group;
  }

  channel(peer: string, trafficClass: TrafficClass): PeerChannel {
    const channels = this.peers.get(peer) ?? {};
    if (channels[trafficClass]) return channels[trafficClass];
    const route = (): Transport => this.route(peer, trafficClass);
    const channel = new PeerChannel(this.number, trafficClass, route, (id) => this.isStale(id));
    this.peers.set(peer, { ...channels, [trafficClass]: channel });
    const cause = this.causesOfDeath.get(peer);
    if (cause) channel.fail(cause);
    return channel;
  }

  channels(peer?: string): PeerChannel[] {
    const peers = peer === undefined ? [...this.peers.values()] : [this.peers.get(peer) ?? {}];
    return peers.flatMap((channels) => Object.values(channels));
  }

  /** Fails a dead peer's channels, unless it sent nothing in this epoch: then a new thread may yet take its address. */
  lose(peer: string, cause: string): void {
    if (!this.heard.has(peer)) return;
    this.causesOfDeath.set(peer, cause);
    for (const channel of this.channels(peer)) channel.fail(cause);
  }

  retire(): void {
    this.retiredForMs ??= 0;
    for (const group of this.groups.values()) group.close();
    for (const channel of this.channels()) channel.dropStale();
  }

  tick(elapsedMs: number): void {
    if (this.retiredForMs !== undefined) this.retiredForMs += elapsedMs;
    for (const group of this.groups.values()) group.tick(elapsedMs);
    for (const channel of this.channels()) channel.tick(elapsedMs);
  }

  private isStale({ groupId, step }: MessageId): boolean {
    if (this.retiredForMs !== undefined) return true;
    const group = this.groups.get(groupId);
    return group !== undefined && (group.ended !== undefined || step < group.step);
  }
}
