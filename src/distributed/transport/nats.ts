import { z } from "zod";
import type { NatsClient } from "../bus/bus.js";
import { fragment, Reassembler } from "../bus/fragments.js";
import { headerBytes, trafficClasses } from "./frame.js";
import { deliverFrame, type Transport, type TransportListener } from "./transport.js";

const noticeSchema = z.discriminatedUnion("type", [
  /** Asks the peer to dial the stream on which it will get this lane's frames. */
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

/** What ranks tell each other outside any epoch. A notice may be lost. */
export type Notice = z.output<typeof noticeSchema>;
export type Invite = Extract<Notice, { type: "invite" }>;

const chunkBytes = 128 * 1024;
/** With the frame that oversteps it, still under a max_pending of 1 MiB. */
const windowBytes = 512 * 1024;

/** Carries frames on the subjects `PREFIX.TO.FROM.frames`, and notices on `PREFIX.TO.FROM.notices`. */
export class NatsTransports {
  constructor(
    readonly connection: NatsClient,
    private readonly prefix: string,
    private readonly self: string,
  ) {}

  listen(receiver: TransportListener, noticed: (peer: string, notice: Notice) => void): void {
    const joiner = new Reassembler();
    const inbox = `${this.prefix}.${this.self}.`;
    this.connection.subscribe(`${inbox}*.*`, (data, subject) => {
      const [peer = "", topic] = subject.slice(inbox.length).split(".");
      const bytes = joiner.add(data);
      if (!bytes) return;
      if (topic === "frames") deliverFrame(receiver, peer, bytes);
      else noticed(peer, noticeSchema.parse(JSON.parse(bytes.toString())));
    });
  }

  to(peer: string): Transport {
    const { connection } = this;
    return {
      name: "nats",
      get chunkBytes(): number {
        return Math.max(headerBytes, Math.min(chunkBytes, connection.maxPayload - headerBytes));
      },
      windowBytes,
      send: (header, payload) => this.publish(peer, "frames", Buffer.concat([header, ...payload])),
    };
  }

  notify(peer: string, notice: Notice): void {
    this.publish(peer, "notices", Buffer.from(JSON.stringify(notice)));
  }

  /** A frame that was cut for another carrier may be over max_payload, and then goes in pieces. */
  private publish(peer: string, topic: "frames" | "notices", bytes: Buffer): void {
    const subject = `${this.prefix}.${peer}.${this.self}.${topic}`;
    for (const piece of fragment(bytes, this.connection.maxPayload)) this.connection.publish(subject, piece);
  }
}
