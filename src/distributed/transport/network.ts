import { isIP, type Socket } from "node:net";
import type { NatsAccess } from "../../protocol/bus.js";
import { InputError } from "../../support/errors.js";
import type { Logger } from "../../support/log.js";
import { NatsClient } from "../bus/bus.js";
import { type TrafficClass, trafficClasses } from "./frame.js";
import { type Invite, NatsTransports, type Notice } from "./nats.js";
import { IncomingStream, isRefused, newTicket, type StreamIdentity, StreamServer, tcpTransport } from "./tcp.js";
import type { Transport, TransportListener } from "./transport.js";

/** How to reach ranks in other pods. Plain data, so that it can be handed to a worker thread. */
export interface NetworkOptions {
  nats: NatsAccess;
  /** The unit's prefix: `Subjects.ranks`. */
  subject: string;
  /** The pod's IP address and the unit's secret. Without them, everything goes over NATS. */
  direct?: { host: string; secret: string };
}

/** A rank's transports to the ranks of other pods. */
export class Network {
  private readonly peers = new Map<string, RemotePeer>();

  private constructor(private readonly context: PeerContext) {}

  static async open(self: string, options: NetworkOptions, listener: TransportListener, log: Logger): Promise<Network> {
    const direct = options.direct && { ...options.direct, server: new StreamServer() };
    if (direct && !isIP(direct.host)) throw new InputError(`the pod's address, "${direct.host}", is not an IP address`);
    if (direct?.secret === "") throw new InputError("direct streams need the unit's secret, which is empty");
    await direct?.server.listen(direct.host, (error) => log.warn({ error: error.message }, "cannot accept a stream"));
    try {
      const client = await NatsClient.open(options.nats, { name: `rank ${self}`, log });
      const nats = new NatsTransports(client, options.subject, self);
      return new Network({ self, nats, direct, listener, log });
    } catch (error) {
      direct?.server.close();
      throw error;
    }
  }

  async listen(): Promise<void> {
    const { nats, listener } = this.context;
    nats.listen(listener, (peer, notice) => this.peer(peer).onNotice(notice));
    // If the server is lost just now, the subscription is made again with the connection.
    await nats.client.flush().catch(() => {});
  }

  to(peer: string, trafficClass: TrafficClass): Transport {
    return this.peer(peer).transport(trafficClass);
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
    await nats.client.close();
    direct?.server.close();
    this.keepOnly(new Set());
  }

  private peer(name: string): RemotePeer {
    const peer = this.peers.get(name) ?? new RemotePeer(name, this.context);
    this.peers.set(name, peer);
    return peer;
  }
}

interface PeerContext {
  self: string;
  nats: NatsTransports;
  direct?: { server: StreamServer; host: string; secret: string };
  listener: TransportListener;
  log: Logger;
}

interface OutgoingStream {
  ticket: string;
  stream?: { socket: Socket; transport: Transport };
  inviteInMs: number;
  backOffMs: number;
}

const firstBackOffMs = 250;
const maxBackOffMs = 30_000;
/** How long a peer whose port has closed is given to answer over NATS. */
const graceMs = 2000;
/** A `bye` over NATS can overtake the last frames on a stream. */
const byeDelayMs = 100;

/**
 * Chooses the transport to one rank in another pod: a TCP stream for each traffic class while there is one, and NATS
 * otherwise. It also sets those streams up, and finds out when the peer has gone.
 */
class RemotePeer {
  private readonly overNats: Transport;
  private readonly outgoing = new Map<TrafficClass, OutgoingStream>();
  private readonly incoming = new Map<TrafficClass, IncomingStream>();
  /** The peer counts as gone unless it sends a notice within this time. */
  private suspicion: { cause: string; leftMs: number } | undefined;

  constructor(
    private readonly name: string,
    private readonly context: PeerContext,
  ) {
    this.overNats = context.nats.to(name);
  }

  transport(trafficClass: TrafficClass): Transport {
    if (!this.outgoing.has(trafficClass)) this.invite(trafficClass, false);
    return this.outgoing.get(trafficClass)?.stream?.transport ?? this.overNats;
  }

  onNotice(notice: Notice): void {
    this.suspicion = notice.type === "bye" ? { cause: "it has left", leftMs: byeDelayMs } : undefined;
    if (notice.type === "invite") this.dial(notice);
    if (notice.type === "ping") this.context.nats.notify(this.name, { type: "pong" });
  }

  tick(elapsedMs: number): void {
    const { nats, listener } = this.context;
    if (!nats.client.connected) return;
    for (const [trafficClass, outgoing] of this.outgoing) {
      outgoing.inviteInMs -= elapsedMs;
      if (!outgoing.stream && outgoing.inviteInMs <= 0) this.invite(trafficClass, false);
    }
    const { suspicion } = this;
    if (!suspicion) return;
    if (suspicion.leftMs > 0) {
      suspicion.leftMs -= elapsedMs;
      nats.notify(this.name, { type: "ping" });
    } else {
      this.suspicion = undefined;
      listener.gone(this.name, suspicion.cause);
    }
  }

  close(): void {
    for (const trafficClass of trafficClasses) {
      const outgoing = this.outgoing.get(trafficClass);
      this.outgoing.delete(trafficClass);
      if (outgoing) this.context.direct?.server.revoke(outgoing.ticket);
      outgoing?.stream?.socket.destroy();
      this.incoming.get(trafficClass)?.close();
    }
  }

  private invite(trafficClass: TrafficClass, answer: boolean): void {
    const { direct, nats, self } = this.context;
    const outgoing = this.outgoing.get(trafficClass) ?? this.awaitStream(trafficClass);
    if (!direct || outgoing.stream) return;
    const { ticket } = outgoing;
    const identity: StreamIdentity = { secret: direct.secret, sender: self, receiver: this.name, trafficClass };
    direct.server.expect(ticket, identity, (socket) => this.adopt(trafficClass, outgoing, socket));
    const { host, server } = direct;
    nats.notify(this.name, { type: "invite", lane: trafficClass, host, port: server.port, ticket, answer });
    outgoing.inviteInMs = outgoing.backOffMs;
    outgoing.backOffMs = Math.min(2 * outgoing.backOffMs, maxBackOffMs);
  }

  private awaitStream(trafficClass: TrafficClass): OutgoingStream {
    const outgoing = { ticket: newTicket(), inviteInMs: firstBackOffMs, backOffMs: firstBackOffMs };
    this.outgoing.set(trafficClass, outgoing);
    return outgoing;
  }

  private adopt(trafficClass: TrafficClass, outgoing: OutgoingStream, socket: Socket): void {
    const { listener, log } = this.context;
    const cut = (): void => {
      socket.destroy();
      if (this.outgoing.get(trafficClass) !== outgoing) return;
      this.awaitStream(trafficClass);
      log.debug({ peer: this.name, trafficClass }, "a direct stream ended; falling back to NATS");
      queueMicrotask(() => listener.rerouted(this.name));
    };
    socket.on("close", cut);
    outgoing.stream = { socket, transport: tcpTransport(socket, cut) };
    listener.rerouted(this.name);
  }

  private dial(invite: Invite): void {
    const { direct, self, listener, log } = this.context;
    if (!direct) return;
    const trafficClass = invite.lane;
    const present = this.incoming.get(trafficClass);
    if (!present || present.closed || present.invite.ticket !== invite.ticket) {
      present?.close();
      const identity: StreamIdentity = { secret: direct.secret, sender: this.name, receiver: self, trafficClass };
      const stream = new IncomingStream(invite, identity, listener, (wasUp, error) => {
        if (wasUp) return void this.checkPort(stream);
        const cause = error?.message ?? "the peer did not admit this rank";
        log.info({ peer: this.name, trafficClass, cause }, "no direct stream; frames come over NATS");
      });
      this.incoming.set(trafficClass, stream);
    }
    if (!invite.answer) this.invite(trafficClass, true);
  }

  /** A firewall can refuse a connection too, so a closed port alone does not prove a death. */
  private async checkPort(stream: IncomingStream): Promise<void> {
    const refused = await isRefused(stream.invite);
    if (!refused || this.incoming.get(stream.invite.lane) !== stream) return;
    this.suspicion ??= { cause: "its port is closed and it does not answer over NATS", leftMs: graceMs };
  }
}
