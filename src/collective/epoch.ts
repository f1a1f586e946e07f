import { createHash } from "node:crypto";
import { type Carrier, nameOf } from "./carriers/carrier.js";
import { Channel } from "./channel.js";
import { Flow } from "./flow.js";
import type { Lane, MessageId } from "./frame.js";
import type { GroupOptions } from "./types.js";

export type Router = (peer: string, lane: Lane) => Carrier;

/**
 * What a rank knows of one epoch. Sequence numbers, credit and deaths all belong here, so a new epoch starts
 * clean whatever became of the last, even if a new thread has taken over a peer's address.
 */
export class Epoch {
  /** Time since the epoch was retired, if it has been. */
  retiredForMs: number | undefined;
  /** The peers that have been heard from in this epoch. */
  readonly heard = new Set<string>();
  readonly peers = new Map<string, Partial<Record<Lane, Channel>>>();
  private readonly flows = new Map<number, Flow>();
  private readonly causesOfDeath = new Map<string, string>();

  constructor(
    private readonly number: number,
    private readonly route: Router,
  ) {}

  /** False while only peers have spoken of this epoch. */
  get joined(): boolean {
    return this.flows.size > 0;
  }

  open(options: GroupOptions, rank: number): Flow {
    const id = createHash("sha256").update(options.flow).digest().readUInt32LE();
    const taken = this.flows.get(id)?.options.flow;
    if (taken !== undefined) {
      throw new Error(`group "${options.flow}" needs another name, since epoch ${this.number} has had "${taken}"`);
    }
    const flow = new Flow(id, options, rank, (address) => {
      const channel = this.channel(nameOf(address), options.bulk ? "bulk" : "step");
      channel.announce();
      return channel;
    });
    this.flows.set(id, flow);
    return flow;
  }

  channel(peer: string, lane: Lane): Channel {
    const channels = this.peers.get(peer) ?? {};
    if (channels[lane]) return channels[lane];
    const route = (): Carrier => this.route(peer, lane);
    const channel = new Channel(this.number, lane, route, (id) => this.isStale(id));
    this.peers.set(peer, { ...channels, [lane]: channel });
    const cause = this.causesOfDeath.get(peer);
    if (cause) channel.fail(cause);
    return channel;
  }

  channels(peer?: string): Channel[] {
    const peers = peer === undefined ? [...this.peers.values()] : [this.peers.get(peer) ?? {}];
    return peers.flatMap((channels) => Object.values(channels));
  }

  /** A peer that never spoke in this epoch is left alone: its part may fall to a successor at its address. */
  lose(peer: string, cause: string): void {
    if (!this.heard.has(peer)) return;
    this.causesOfDeath.set(peer, cause);
    for (const channel of this.channels(peer)) channel.fail(cause);
  }

  retire(): void {
    this.retiredForMs ??= 0;
    for (const flow of this.flows.values()) flow.end();
    for (const channel of this.channels()) channel.dropStale();
  }

  tick(elapsedMs: number): void {
    if (this.retiredForMs !== undefined) this.retiredForMs += elapsedMs;
    for (const flow of this.flows.values()) flow.tick(elapsedMs);
    for (const channel of this.channels()) channel.tick(elapsedMs);
  }

  private isStale({ flow: id, step }: MessageId): boolean {
    if (this.retiredForMs !== undefined) return true;
    const flow = this.flows.get(id);
    return flow !== undefined && (flow.ended !== undefined || step < flow.step);
  }
}
