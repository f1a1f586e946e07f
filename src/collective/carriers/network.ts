import { isIP } from "node:net";
import { Connection } from "../../bus/connection.js";
import type { NatsAccess } from "../../protocol/bus.js";
import { InputError } from "../../support/errors.js";
import type { Logger } from "../../support/log.js";
import type { Lane } from "../frame.js";
import type { Carrier, Receiver } from "./carrier.js";
import { NatsCarriers } from "./nats.js";
import { type PeerContext, RemotePeer } from "./remote-peer.js";
import { StreamServer } from "./stream-server.js";

/** How to reach ranks in other pods. Plain data, so that it can be handed to a worker thread. */
export interface NetworkOptions {
  nats: NatsAccess;
  /** The unit's prefix: `Subjects.ranks`. */
  subject: string;
  /** The pod's IP address and the unit's secret. Without them, everything goes over NATS. */
  direct?: { host: string; secret: string };
}

/** A rank's connections to other pods. */
export class Network {
  private readonly peers = new Map<string, RemotePeer>();

  private constructor(private readonly context: PeerContext) {}

  static async open(self: string, options: NetworkOptions, receiver: Receiver, log: Logger): Promise<Network> {
    const direct = options.direct && { ...options.direct, server: new StreamServer() };
    if (direct && !isIP(direct.host)) throw new InputError(`the pod's address, "${direct.host}", is not an IP address`);
    if (direct?.secret === "") throw new InputError("direct streams need the unit's secret, which is empty");
    await direct?.server.listen(direct.host, (error) => log.warn({ error: error.message }, "cannot accept a stream"));
    try {
      const connection = await Connection.open(options.nats, { name: `rank ${self}`, log });
      const nats = new NatsCarriers(connection, options.subject, self);
      return new Network({ self, nats, direct, receiver, log });
    } catch (error) {
      direct?.server.close();
      throw error;
    }
  }

  async listen(): Promise<void> {
    const { nats, receiver } = this.context;
    nats.listen(receiver, (peer, notice) => this.peer(peer).noticed(notice));
    // If the server is lost just now, the subscription is made again with the connection.
    await nats.connection.flush().catch(() => {});
  }

  to(peer: string, lane: Lane): Carrier {
    return this.peer(peer).carrier(lane);
  }

  tick(elapsedMs: number): void {
    for (const peer of this.peers.values()) peer.tick(elapsedMs);
  }

  /** Closes the streams of every peer that is not among `names`. */
  keepOnly(names: ReadonlySet<string>): void {
    for (const [name, peer] of this.peers) {
      if (names.has(name)) continue;
      peer.close();
      this.peers.delete(name);
    }
  }

  async close(): Promise<void> {
    const { nats, direct } = this.context;
    for (const name of this.peers.keys()) nats.notify(name, { type: "bye" });
    await nats.connection.close();
    direct?.server.close();
    this.keepOnly(new Set());
  }

  private peer(name: string): RemotePeer {
    const peer = this.peers.get(name) ?? new RemotePeer(name, this.context);
    this.peers.set(name, peer);
    return peer;
  }
}
