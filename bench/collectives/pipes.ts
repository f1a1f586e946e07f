import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import { type CommunicatorOptions, openCommunicator } from "../../src/distributed/collective/communicator.js";
import type { RankAddress } from "../../src/distributed/transport/transport.js";
import { listen } from "../../src/support/http.js";
import type { Pipe } from "./workloads.js";

export interface OpenPipe extends Pipe {
  close(): Promise<void>;
}

export async function collectivePipe(options: CommunicatorOptions, ranks: RankAddress[]): Promise<OpenPipe> {
  const communicator = await openCommunicator(options);
  const group = communicator.newGroup({ epoch: 1, name: "bench", ranks });
  const peer = 1 - group.rank;
  return {
    send: (data) => group.send(peer, data),
    receive: (into) => group.receive(peer, into),
    close: () => communicator.close(),
  };
}

/**
 * TCP as fast as Node has it: a socket each way, no framing, no Nagle, and reads straight into the destination.
 * `swapPorts` gives this side's port to the other, and returns the other's.
 */
export async function barePipe(swapPorts: (port: number) => Promise<number>): Promise<OpenPipe> {
  const server = createServer({ noDelay: true });
  const accepted = once(server, "connection");
  const port = await swapPorts(await listen(server, "127.0.0.1", 0));

  // Node asks for the next buffer before the next receive is known, so a message's first read goes here.
  const first = new Uint8Array(4096);
  let held = first.subarray(0, 0);
  let wanted: { room: Uint8Array; done: () => void } | undefined;
  let next: Uint8Array = first;
  const advance = (count: number): void => {
    if (!wanted) return;
    wanted.room = wanted.room.subarray(count);
    if (wanted.room.length > 0) return;
    wanted.done();
    wanted = undefined;
  };
  const takeHeld = (): void => {
    const part = held.subarray(0, wanted?.room.length ?? 0);
    wanted?.room.set(part);
    held = held.subarray(part.length);
    advance(part.length);
  };
  const buffer = (): Uint8Array => {
    next = wanted?.room ?? first;
    return next;
  };
  const callback = (count: number): boolean => {
    if (next === first) held = first.subarray(0, count);
    else advance(count);
    takeHeld();
    return held.length === 0;
  };
  const incoming = connect({ host: "127.0.0.1", port, onread: { buffer, callback } });
  const [outgoing] = (await accepted) as [Socket];
  server.close();
  return {
    send: (data) => new Promise((resolve) => outgoing.write(data, resolve)),
    receive: (room) =>
      new Promise<void>((done) => {
        wanted = { room, done };
        takeHeld();
        if (held.length === 0) incoming.resume();
      }),
    async close(): Promise<void> {
      await new Promise<void>((resolve) => outgoing.end(resolve));
      incoming.destroy();
    },
  };
}
