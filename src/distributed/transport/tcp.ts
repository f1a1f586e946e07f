import { createHmac, randomBytes, timingSafeEqual } from "node:crypto";
import { connect, createServer, type Socket } from "node:net";
import { codeOf } from "../../support/errors.js";
import { listen } from "../../support/http.js";
import { copyBytes } from "./bytes.js";
import { decodeHeader, type Frame, headerBytes, maxFrameBytes, type TrafficClass } from "./frame.js";
import type { Invite } from "./nats.js";
import type { PayloadDestination, Transport, TransportListener } from "./transport.js";

// A stream is a TCP connection that carries frames one way. It opens with a handshake in which both ends prove, by
// HMAC, that they know the unit's secret:
// 1. The sender invites the receiver over NATS, with a ticket. That is its challenge, and is good for one stream.
// 2. The receiver dials, and sends a greeting: the ticket, a challenge of its own, and its proof.
// 3. The sender answers with its proof, and frames follow.
const nonceBytes = 16;
const proofBytes = 32;
const greetingBytes = 2 * nonceBytes + proofBytes;

/** What a proof is bound to, so that it is of no use on any other stream. */
export interface StreamIdentity {
  secret: string;
  sender: string;
  receiver: string;
  trafficClass: TrafficClass;
}

export function newTicket(): string {
  return randomBytes(nonceBytes).toString("hex");
}

function ticketOf(greeting: Buffer): string {
  return greeting.toString("hex", 0, nonceBytes);
}

export function greet(identity: StreamIdentity, ticket: string): Buffer {
  const challenges = Buffer.concat([Buffer.from(ticket, "hex"), randomBytes(nonceBytes)]);
  return Buffer.concat([challenges, prove("receiver", identity, challenges)]);
}

/** The sender's proof, if the greeting's own is right. */
export function answerGreeting(identity: StreamIdentity, greeting: Buffer): Buffer | undefined {
  const genuine = timingSafeEqual(greeting.subarray(2 * nonceBytes), prove("receiver", identity, greeting));
  return genuine ? prove("sender", identity, greeting) : undefined;
}

export function isAnswer(identity: StreamIdentity, greeting: Buffer, answer: Buffer): boolean {
  return timingSafeEqual(answer, prove("sender", identity, greeting));
}

function prove(
  role: "sender" | "receiver",
  { secret, sender, receiver, trafficClass }: StreamIdentity,
  greeting: Buffer,
): Buffer {
  return createHmac("sha256", secret)
    .update(JSON.stringify(["moeshift stream 1", role, sender, receiver, trafficClass]))
    .update(greeting.subarray(0, 2 * nonceBytes))
    .digest();
}

const handshakeTimeoutMs = 10_000;
const maxUnauthenticated = 1024;

/** Listens for the peers that this rank has invited, and authenticates each by its ticket. */
export class StreamServer {
  port = 0;
  private readonly server = createServer({ noDelay: true }, (socket) => this.admit(socket));
  private readonly invited = new Map<string, { identity: StreamIdentity; admitted: (socket: Socket) => void }>();
  private readonly unauthenticated = new Set<Socket>();

  async listen(host: string, onError: (error: Error) => void): Promise<void> {
    this.port = await listen(this.server, host, 0);
    this.server.on("error", onError);
  }

  expect(ticket: string, identity: StreamIdentity, admitted: (socket: Socket) => void): void {
    this.invited.set(ticket, { identity, admitted });
  }

  revoke(ticket: string): void {
    this.invited.delete(ticket);
  }

  close(): void {
    this.server.close();
    for (const socket of this.unauthenticated) socket.destroy();
  }

  private admit(socket: Socket): void {
    const [oldest] = this.unauthenticated;
    if (this.unauthenticated.size >= maxUnauthenticated) oldest?.destroy();
    this.unauthenticated.add(socket);
    socket.setTimeout(handshakeTimeoutMs, () => socket.destroy());
    socket.on("error", () => {}).on("close", () => this.unauthenticated.delete(socket));
    let greeting = Buffer.alloc(0);
    socket.on("data", (data) => {
      greeting = Buffer.concat([greeting, data]);
      if (greeting.length < greetingBytes) return;
      const invitation = greeting.length === greetingBytes ? this.invited.get(ticketOf(greeting)) : undefined;
      const answer = invitation && answerGreeting(invitation.identity, greeting);
      if (!answer) return void socket.destroy();
      this.revoke(ticketOf(greeting));
      this.unauthenticated.delete(socket);
      socket.setTimeout(0).write(answer);
      invitation.admitted(socket);
    });
  }
}

/** The sending end of a stream. It writes payloads from the caller's own memory, without a copy. */
export function tcpTransport(socket: Socket, cut: () => void): Transport {
  return {
    name: "direct",
    chunkBytes: maxFrameBytes,
    windowBytes: 16 * maxFrameBytes,
    send(header, payload): void {
      socket.cork();
      socket.write(header);
      for (const part of payload) socket.write(part);
      socket.uncork();
    },
    release(): void {
      if (socket.writableLength > 0) cut();
    },
    cut,
  };
}

/**
 * The receiving end of a stream. Streams run one way and the receiver dials, since only a socket that Node has
 * dialled can read into memory of our choosing.
 */
export class IncomingStream {
  private readonly socket: Socket;
  private readonly reader: StreamReader;
  private readonly answer = Buffer.alloc(proofBytes);
  private answered = 0;
  private trusted = false;
  private closedHere = false;

  /** `ended` is called when the stream ends, unless it was closed from this side. */
  constructor(
    readonly invite: Invite,
    identity: StreamIdentity,
    listener: TransportListener,
    ended: (wasUp: boolean, error?: Error) => void,
  ) {
    const greeting = greet(identity, invite.ticket);
    const abandon = (): void => this.close();
    this.reader = new StreamReader((frame) => listener.arriving(identity.sender, frame, abandon));
    const buffer = (): Uint8Array => (this.trusted ? this.reader.nextBuffer() : this.answer.subarray(this.answered));
    const callback = (count: number): boolean => {
      try {
        if (this.trusted) this.reader.filled(count);
        else this.readAnswer(count, identity, greeting);
      } catch (error) {
        this.socket.destroy(error as Error);
      }
      return true;
    };
    const { host, port } = invite;
    this.socket = connect({ host, port, timeout: handshakeTimeoutMs, onread: { buffer, callback } });
    this.socket.setKeepAlive(true, 5000);
    this.socket.on("timeout", () => this.socket.destroy(new Error(`${host}:${port} did not answer`)));
    this.socket.on("error", () => {});
    this.socket.on("close", () => {
      if (!this.closedHere) ended(this.trusted, this.socket.errored ?? undefined);
    });
    this.socket.write(greeting);
  }

  get closed(): boolean {
    return this.socket.destroyed;
  }

  close(): void {
    this.closedHere = true;
    this.reader.stop();
    this.socket.destroy();
  }

  private readAnswer(count: number, identity: StreamIdentity, greeting: Buffer): void {
    this.answered += count;
    if (this.answered < proofBytes) return;
    this.answered = 0;
    if (!isAnswer(identity, greeting, this.answer)) throw new Error("the peer does not know the unit's secret");
    this.trusted = true;
    this.socket.setTimeout(0);
  }
}

/** Whether the host says that nothing listens on the port any longer. */
export function isRefused({ host, port }: Invite): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect({ host, port, timeout: handshakeTimeoutMs }).unref();
    // A dying process may close its streams before its port, and then resets this connection a moment later.
    socket.on("connect", () => socket.setTimeout(1000)).on("timeout", () => socket.destroy());
    socket.on("error", (error) => resolve(codeOf(error) === "ECONNREFUSED" || codeOf(error) === "ECONNRESET"));
    socket.on("close", () => resolve(false));
  });
}

/** A piece of a destination that is smaller than this is cheaper to copy into than to read into. */
const directBytes = 16 * 1024;

/** Cuts a byte stream into frames, and has the kernel write large payloads straight to where they belong. */
export class StreamReader {
  private readonly scratch = Buffer.allocUnsafeSlow(32 * 1024);
  private readonly header = Buffer.alloc(headerBytes);
  private destination: PayloadDestination | undefined;
  private pieceIndex = 0;
  /** What is still to fill of the header, or of the present piece of the payload's destination. */
  private room: Uint8Array | undefined = this.header;
  /** Bytes to the end of the header or payload. */
  private remaining = headerBytes;
  private stopped = false;

  constructor(private readonly arriving: (frame: Frame) => PayloadDestination) {}

  /** Where the next read should go. */
  nextBuffer(): Uint8Array {
    return this.room && this.room.length >= directBytes ? this.room : this.scratch;
  }

  /** Takes `count` bytes that were read into what `nextBuffer` gave. Throws at a malformed header. */
  filled(count: number): void {
    if (this.nextBuffer() === this.scratch) this.push(this.scratch.subarray(0, count));
    else this.advance(count);
  }

  /** Takes bytes that were read into other memory. */
  push(bytes: Uint8Array): void {
    for (let start = 0; start < bytes.length && !this.stopped; ) {
      const count = Math.min(bytes.length - start, this.room?.length ?? this.remaining);
      if (this.room) copyBytes(bytes.subarray(start, start + count), this.room, 0);
      start += count;
      this.advance(count);
    }
  }

  stop(): void {
    this.stopped = true;
  }

  private advance(count: number): void {
    this.remaining -= count;
    if (this.remaining > 0) {
      const pieceIsFull = count === this.room?.length;
      this.room = pieceIsFull ? this.destination?.into[++this.pieceIndex] : this.room?.subarray(count);
      return;
    }
    if (!this.destination) {
      const frame = decodeHeader(this.header);
      this.destination = this.arriving(frame);
      this.pieceIndex = 0;
      this.room = this.destination.into[0];
      this.remaining = frame.length;
      if (frame.length > 0) return;
    }
    const { destination } = this;
    this.destination = undefined;
    this.room = this.header;
    this.remaining = headerBytes;
    destination.finish();
  }
}
