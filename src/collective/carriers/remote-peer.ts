import type { Socket } from "node:net";
import type { Logger } from "../../support/log.js";
import { type Lane, lanes } from "../frame.js";
import type { Carrier, Receiver } from "./carrier.js";
import { newTicket, type Terms } from "./handshake.js";
import { IncomingStream, isRefused } from "./incoming-stream.js";
import type { Invite, NatsCarriers, Notice } from "./nats.js";
import { type StreamServer, streamCarrier } from "./stream-server.js";

export interface PeerContext {
  self: string;
  nats: NatsCarriers;
  direct?: { server: StreamServer; host: string; secret: string };
  receiver: Receiver;
  log: Logger;
}

interface Outgoing {
  ticket: string;
  stream?: { socket: Socket; carrier: Carrier };
  inviteInMs: number;
  backOffMs: number;
}

const firstBackOffMs = 250;
const maxBackOffMs = 30_000;
/** How long a peer whose port has closed is given to answer over NATS. */
const graceMs = 2000;
/** A farewell over NATS can overtake the last frames on a stream. */
const farewellMs = 100;

/** The ways to a rank in another pod: a direct stream for each lane while there is one, and NATS otherwise. */
export class RemotePeer {
  private readonly overNats: Carrier;
  private readonly outgoing = new Map<Lane, Outgoing>();
  private readonly incoming = new Map<Lane, IncomingStream>();
  /** The peer counts as gone unless it speaks within this time. */
  private suspicion: { cause: string; leftMs: number } | undefined;

  constructor(
    private readonly name: string,
    private readonly context: PeerContext,
  ) {
    this.overNats = context.nats.to(name);
  }

  carrier(lane: Lane): Carrier {
    if (!this.outgoing.has(lane)) this.invite(lane, false);
    return this.outgoing.get(lane)?.stream?.carrier ?? this.overNats;
  }

  noticed(notice: Notice): void {
    this.suspicion = notice.type === "bye" ? { cause: "it has left", leftMs: farewellMs } : undefined;
    if (notice.type === "invite") this.dial(notice);
    if (notice.type === "ping") this.context.nats.notify(this.name, { type: "pong" });
  }

  tick(elapsedMs: number): void {
    const { nats, receiver } = this.context;
    if (!nats.connection.connected) return;
    for (const [lane, outgoing] of this.outgoing) {
      outgoing.inviteInMs -= elapsedMs;
      if (!outgoing.stream && outgoing.inviteInMs <= 0) this.invite(lane, false);
    }
    const { suspicion } = this;
    if (!suspicion) return;
    if (suspicion.leftMs > 0) {
      suspicion.leftMs -= elapsedMs;
      nats.notify(this.name, { type: "ping" });
    } else {
      this.suspicion = undefined;
      receiver.gone(this.name, suspicion.cause);
    }
  }

  close(): void {
    for (const lane of lanes) {
      const outgoing = this.outgoing.get(lane);
      this.outgoing.delete(lane);
      if (outgoing) this.context.direct?.server.revoke(outgoing.ticket);
      outgoing?.stream?.socket.destroy();
      this.incoming.get(lane)?.close();
    }
  }

  private invite(lane: Lane, answer: boolean): void {
    const { direct, nats, self } = this.context;
    const outgoing = this.outgoing.get(lane) ?? this.awaitStream(lane);
    if (!direct || outgoing.stream) return;
    const { ticket } = outgoing;
    const terms: Terms = { secret: direct.secret, sender: self, receiver: this.name, lane };
    direct.server.expect(ticket, terms, (socket) => this.adopt(lane, outgoing, socket));
    nats.notify(this.name, { type: "invite", lane, host: direct.host, port: direct.server.port, ticket, answer });
    outgoing.inviteInMs = outgoing.backOffMs;
    outgoing.backOffMs = Math.min(2 * outgoing.backOffMs, maxBackOffMs);
  }

  private awaitStream(lane: Lane): Outgoing {
    const outgoing = { ticket: newTicket(), inviteInMs: firstBackOffMs, backOffMs: firstBackOffMs };
    this.outgoing.set(lane, outgoing);
    return outgoing;
  }

  private adopt(lane: Lane, outgoing: Outgoing, socket: Socket): void {
    const { receiver, log } = this.context;
    const cut = (): void => {
      socket.destroy();
      if (this.outgoing.get(lane) !== outgoing) return;
      this.awaitStream(lane);
      log.debug({ peer: this.name, lane }, "a direct stream ended; falling back to NATS");
      queueMicrotask(() => receiver.rerouted(this.name));
    };
    socket.on("close", cut);
    outgoing.stream = { socket, carrier: streamCarrier(socket, cut) };
    receiver.rerouted(this.name);
  }

  private dial(invite: Invite): void {
    const { direct, self, receiver, log } = this.context;
    if (!direct) return;
    const { lane } = invite;
    const present = this.incoming.get(lane);
    if (!present || present.closed || present.invite.ticket !== invite.ticket) {
      present?.close();
      const terms: Terms = { secret: direct.secret, sender: this.name, receiver: self, lane };
      const stream = new IncomingStream(invite, terms, receiver, (wasUp, error) => {
        if (wasUp) return void this.checkPort(stream);
        const cause = error?.message ?? "the peer did not admit this rank";
        log.info({ peer: this.name, lane, cause }, "no direct stream; frames come over NATS");
      });
      this.incoming.set(lane, stream);
    }
    if (!invite.answer) this.invite(lane, true);
  }

  /** A firewall can refuse a connection too, so a closed port alone does not prove a death. */
  private async checkPort(stream: IncomingStream): Promise<void> {
    const refused = await isRefused(stream.invite);
    if (!refused || this.incoming.get(stream.invite.lane) !== stream) return;
    this.suspicion ??= { cause: "its port is closed and it does not answer over NATS", leftMs: graceMs };
  }
}
