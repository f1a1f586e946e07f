import { z } from "zod";
import type { NatsClient } from "../bus/bus.js";
import { fragment, Reassembler } from "../bus/fragments.js";
import { headerBytes, trafficClasses } from "./frame.js";
import { deliverFrame, type Transport, type TransportListener } from "./transport.js";

const noticeSchema = z.discriminatedUnion("type", [
  /** Asks the peer to dial the stream on which it will get the frames of the traffic class `lane`. */
  z.object({
    type: z.literal("invite"),
    lane: z.enum(trafficClasses),
    host: z.union([z.ipv4(), z.ipv6()]),
    port: z.int().min(1).max(65535),
    ticket: z.string().regex(/^[0-9a-f]{32}$/),
    /** An answer to the peer's own invitation, which needs none in turn. */
    answer: z.boolean(),
  }),
  z.object({ type: z.enum(["ping", "pong", "bye"]) }),
]);

/** A control message between two ranks, outside any epoch. It may be lost. */
export type Notice = z.output<typeof noticeSchema>;
export type Invite = Extract<Notice, { type: "invite" }>;

const chunkBytes = 128 * 1024;
/** Even with the one frame that may exceed it, this stays under a server's max_pending of 1 MiB. */
const windowBytes = 512 * 1024;

/** Sends frames on the subjects `PREFIX.TO.FROM.frames`, and notices on `PREFIX.TO.FROM.notices`. */
export class NatsTransports {
  constructor(
    readonly client: NatsClient,
    private readonly prefix: string,
    private readonly self: string,
  ) {}

  listen(listener: TransportListener, onNotice: (peer: string, notice: Notice) => void): void {
    const reassembler = new Reassembler();
    const ownPrefix = `${this.prefix}.${this.self}.`;
    this.client.subscribe(`${ownPrefix}*.*`, (data, subject) => {
      const [peer = "", topic] = subject.slice(ownPrefix.length).split(".");
      const bytes = reassembler.add(data);
      if (!bytes) return;
      if (topic === "frames") deliverFrame(listener, peer, bytes);
      else onNotice(peer, noticeSchema.parse(JSON.parse(bytes.toString())));
    });
  }

  to(peer: string): Transport {
    const { client } = this;
    return {
      name: "nats",
      get chunkBytes(): number {
        return Math.max(headerBytes, Math.min(chunkBytes, client.maxPayload - headerBytes));
      },
      windowBytes,
      send: (header, payload) => this.publish(peer, "frames", Buffer.concat([header, ...payload])),
    };
  }

  notify(peer: string, notice: Notice): void {
    this.publish(peer, "notices", Buffer.from(JSON.stringify(notice)));
  }

  /** A frame that was sized for another transport may be over max_payload, and then goes in fragments. */
  private publish(peer: string, topic: "frames" | "notices", bytes: Buffer): void {
    const subject = `${this.prefix}.${peer}.${this.self}.${topic}`;
    for (const part of fragment(bytes, this.client.maxPayload)) this.client.publish(subject, part);
  }
}
