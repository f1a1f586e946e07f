import { type Landing, nameOf, type Receiver } from "./carriers/carrier.js";
import { Epoch, type Router } from "./epoch.js";
import { type Frame, isCounter } from "./frame.js";
import { groupOver } from "./group.js";
import type { Address, Group, GroupOptions } from "./types.js";

/** Frames of further epochs that this rank has not joined are dropped. Their senders resend them once it has. */
const maxEarlyEpochs = 4;
/** A retired epoch goes on resending and acknowledging for this long, for peers that are still finishing it. */
const lingerMs = 30_000;

/** Sorts what the carriers bring by epoch, and makes groups. It does no I/O and keeps no clock of its own. */
export class Exchange implements Receiver {
  private readonly epochs = new Map<number, Epoch>();
  private oldest = 0;

  constructor(
    private readonly address: Address,
    private readonly route: Router,
  ) {}

  /** Whether all that was sent has been acknowledged by the peers that remain. */
  get drained(): boolean {
    return [...this.epochs.values()].every((epoch) => epoch.channels().every((channel) => channel.drained));
  }

  group(options: GroupOptions): Group {
    const names = options.ranks.map(nameOf);
    const self = nameOf(this.address);
    if (!names.includes(self) || new Set(names).size < names.length) {
      throw new RangeError(`group "${options.flow}" must list ${self}, and no rank twice, but has ${names.join(", ")}`);
    }
    if (!isCounter(options.epoch)) throw new RangeError(`${options.epoch} is not an epoch`);
    if (options.epoch < this.oldest) throw new RangeError(`epoch ${options.epoch} has been retired`);
    return groupOver(this.epoch(options.epoch).open(options, names.indexOf(self)));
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

  arriving(peer: string, frame: Frame, abandon?: () => void): Landing {
    if (!this.epochs.has(frame.epoch) && !this.hasRoomFor(frame.epoch)) return { into: [], finish: () => {} };
    const epoch = this.epoch(frame.epoch);
    epoch.heard.add(peer);
    return epoch.channel(peer, frame.lane).landingFor(frame, abandon);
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

  private epoch(number: number): Epoch {
    let epoch = this.epochs.get(number);
    if (!epoch) {
      epoch = new Epoch(number, this.route);
      this.epochs.set(number, epoch);
    }
    return epoch;
  }
}
