import { randomBytes, timingSafeEqual } from "node:crypto";
import { createServer, type Socket } from "node:net";
import type { NatsAccess } from "../../protocol/bus.js";
import { listen } from "../../support/http.js";

export interface Broker {
  access: NatsAccess;
  close(): Promise<void>;
}

// The defaults of nats-server.
const maxPayload = 2 ** 20;
const maxPendingBytes = 64 * 2 ** 20;
const loginTimeoutMs = 30_000;

interface Client {
  socket: Socket;
  admitted: boolean;
  /** Subject patterns, as tokens, by subscription id. */
  subscriptions: Map<string, string[]>;
}

/**
 * Local mode's stand-in for nats-server: publish and subscribe on 127.0.0.1, behind a random token.
 * It follows https://docs.nats.io/reference/reference-protocols/nats-protocol, without replies, headers or queues.
 */
export async function startBroker(): Promise<Broker> {
  const token = randomBytes(24).toString("hex");
  const clients = new Set<Client>();
  const server = createServer({ noDelay: true }, (socket) => {
    const client: Client = { socket, admitted: false, subscriptions: new Map() };
    const reader = new CommandReader(maxPayload);
    clients.add(client);
    socket.setTimeout(loginTimeoutMs, () => socket.destroy());
    socket.on("error", () => socket.destroy());
    socket.on("close", () => clients.delete(client));
    socket.on("data", (data) => {
      try {
        for (const command of reader.read(data)) execute(command, client, clients, token);
      } catch (error) {
        clients.delete(client);
        socket.removeAllListeners("data");
        socket.end(`-ERR '${(error as Error).message}'\r\n`, () => socket.destroy());
      }
    });
    const info = { server_id: "moeshift", version: "2.0.0", proto: 1, auth_required: true, max_payload: maxPayload };
    socket.write(`INFO ${JSON.stringify(info)}\r\n`);
  });
  const port = await listen(server, "127.0.0.1", 0);
  return {
    access: { url: `nats://127.0.0.1:${port}`, token },
    close(): Promise<void> {
      for (const { socket } of clients) socket.destroy();
      return new Promise((resolve) => server.close(() => resolve()));
    },
  };
}

function execute(command: ClientCommand, client: Client, clients: Set<Client>, token: string): void {
  if (command.verb === "CONNECT") {
    const given = Buffer.from(command.token);
    client.admitted = given.length === token.length && timingSafeEqual(given, Buffer.from(token));
    client.socket.setTimeout(0);
  }
  if (!client.admitted) throw new Error("Authorization Violation");
  if (command.verb === "PING") write(client, ["PONG\r\n"]);
  if (command.verb === "SUB") client.subscriptions.set(command.id, command.subject.split("."));
  if (command.verb === "UNSUB") client.subscriptions.delete(command.id);
  if (command.verb === "PUB") deliver(command.subject, command.payload, clients);
}

function deliver(subject: string, payload: Buffer, clients: Set<Client>): void {
  const tokens = subject.split(".");
  for (const client of clients) {
    for (const [id, pattern] of client.subscriptions) {
      if (matches(pattern, tokens)) write(client, [`MSG ${subject} ${id} ${payload.length}\r\n`, payload, "\r\n"]);
    }
  }
}

function matches(pattern: string[], tokens: string[]): boolean {
  const fits = pattern.at(-1) === ">" ? tokens.length >= pattern.length : tokens.length === pattern.length;
  return fits && pattern.every((part, index) => part === tokens[index] || part === "*" || part === ">");
}

/** As nats-server does, cuts off a client that reads too slowly. */
function write({ socket }: Client, parts: (string | Buffer)[]): void {
  if (socket.writableLength > maxPendingBytes) socket.destroy();
  if (socket.destroyed) return;
  if (!socket.writableCorked) {
    socket.cork();
    process.nextTick(() => socket.uncork());
  }
  for (const part of parts) socket.write(part);
}

type ClientCommand =
  | { verb: "CONNECT"; token: string }
  | { verb: "PING" | "PONG" }
  | { verb: "SUB"; subject: string; id: string }
  | { verb: "UNSUB"; id: string }
  | { verb: "PUB"; subject: string; payload: Buffer };

const maxLineBytes = 4096;

/** Parses the commands that a NATS client sends. Its errors are worded as nats-server's, since clients act on them. */
export class CommandReader {
  private held: Buffer[] = [];
  private heldBytes = 0;
  /** No command can be complete with fewer bytes than this. */
  private neededBytes = 0;

  constructor(private readonly maxPayload: number) {}

  *read(data: Buffer): Generator<ClientCommand> {
    this.held.push(data);
    this.heldBytes += data.length;
    if (this.heldBytes < this.neededBytes) return;
    let rest = this.held.length === 1 ? data : Buffer.concat(this.held);
    for (let next = this.parse(rest); next; next = this.parse(rest)) {
      rest = rest.subarray(next.bytes);
      yield next.command;
    }
    this.held = rest.length > 0 ? [rest] : [];
    this.heldBytes = rest.length;
  }

  private parse(data: Buffer): { command: ClientCommand; bytes: number } | undefined {
    this.neededBytes = 0;
    const lineEnd = data.indexOf("\r\n");
    if ((lineEnd < 0 ? data.length : lineEnd) > maxLineBytes) throw new Error("Maximum Control Line Exceeded");
    if (lineEnd < 0) return undefined;
    const line = data.toString("utf8", 0, lineEnd);
    const [, subject, size] = /^PUB (\S+) (\d+)$/.exec(line) ?? [];
    if (subject === undefined) return { command: parseLine(line), bytes: lineEnd + 2 };

    if (Number(size) > this.maxPayload) throw new Error("Maximum Payload Violation");
    const bytes = lineEnd + 2 + Number(size) + 2;
    this.neededBytes = bytes;
    if (data.length < bytes) return undefined;
    return { command: { verb: "PUB", subject, payload: data.subarray(lineEnd + 2, bytes - 2) }, bytes };
  }
}

function parseLine(line: string): ClientCommand {
  const [verb, first, second, third] = line.split(" ");
  if (verb === "PING" || verb === "PONG") return { verb };
  if (verb === "CONNECT") return { verb, token: /"auth_token":"(\w*)"/.exec(line)?.[1] ?? "" };
  if (verb === "SUB" && first && second && !third) return { verb, subject: first, id: second };
  if (verb === "UNSUB" && first && !second) return { verb, id: first };
  throw new Error("Unknown Protocol Operation");
}
