import { connect, type Socket } from "node:net";
import { codeOf } from "../../support/errors.js";
import type { Receiver } from "./carrier.js";
import { greet, isAnswer, proofBytes, type Terms } from "./handshake.js";
import type { Invite } from "./nats.js";
import { StreamReader } from "./stream-reader.js";

export const handshakeTimeoutMs = 10_000;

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

  /** Unless it is closed from this side, the stream calls `ended`. */
  constructor(
    readonly invite: Invite,
    terms: Terms,
    receiver: Receiver,
    ended: (wasUp: boolean, error?: Error) => void,
  ) {
    const greeting = greet(terms, invite.ticket);
    const abandon = (): void => this.close();
    this.reader = new StreamReader((frame) => receiver.arriving(terms.sender, frame, abandon));
    const buffer = (): Uint8Array => (this.trusted ? this.reader.nextBuffer() : this.answer.subarray(this.answered));
    const callback = (count: number): boolean => {
      try {
        if (this.trusted) this.reader.filled(count);
        else this.readAnswer(count, terms, greeting);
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

  private readAnswer(count: number, terms: Terms, greeting: Buffer): void {
    this.answered += count;
    if (this.answered < proofBytes) return;
    this.answered = 0;
    if (!isAnswer(terms, greeting, this.answer)) throw new Error("the peer does not know the unit's secret");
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
