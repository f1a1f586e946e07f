import { createServer, type Socket } from "node:net";
import { listen } from "../../support/listen.js";
import { maxFrameBytes } from "../frame.js";
import type { Carrier } from "./carrier.js";
import { answerGreeting, greetingBytes, type Terms, ticketOf } from "./handshake.js";
import { handshakeTimeoutMs } from "./incoming-stream.js";

const maxStrangers = 1024;

/** Admits the peers that this rank has invited, each with its own ticket. */
export class StreamServer {
  port = 0;
  private readonly server = createServer({ noDelay: true }, (socket) => this.admit(socket));
  private readonly invited = new Map<string, { terms: Terms; admitted: (socket: Socket) => void }>();
  private readonly strangers = new Set<Socket>();

  async listen(host: string, onError: (error: Error) => void): Promise<void> {
    this.port = await listen(this.server, host, 0);
    this.server.on("error", onError);
  }

  expect(ticket: string, terms: Terms, admitted: (socket: Socket) => void): void {
    this.invited.set(ticket, { terms, admitted });
  }

  revoke(ticket: string): void {
    this.invited.delete(ticket);
  }

  close(): void {
    this.server.close();
    for (const socket of this.strangers) socket.destroy();
  }

  private admit(socket: Socket): void {
    const [oldest] = this.strangers;
    if (this.strangers.size >= maxStrangers) oldest?.destroy();
    this.strangers.add(socket);
    socket.setTimeout(handshakeTimeoutMs, () => socket.destroy());
    socket.on("error", () => {}).on("close", () => this.strangers.delete(socket));
    let greeting = Buffer.alloc(0);
    socket.on("data", (data) => {
      greeting = Buffer.concat([greeting, data]);
      if (greeting.length < greetingBytes) return;
      const guest = greeting.length === greetingBytes ? this.invited.get(ticketOf(greeting)) : undefined;
      const answer = guest && answerGreeting(guest.terms, greeting);
      if (!answer) return void socket.destroy();
      this.revoke(ticketOf(greeting));
      this.strangers.delete(socket);
      socket.setTimeout(0).write(answer);
      guest.admitted(socket);
    });
  }
}

/** Writes payloads from the caller's own memory. */
export function streamCarrier(socket: Socket, cut: () => void): Carrier {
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
