import { randomInt } from "node:crypto";
import { createServer } from "node:net";
import { range } from "../../../support/collections.js";
import { listen } from "../../../support/http.js";

/** A block has the HTTP port, the rendezvous port, 13 ports that SGLang derives from that, and a lock. */
const blockSize = 16;
const attempts = 50;

export interface PortBlock {
  first: number;
  release(): void;
}

/**
 * Reserves ports for an engine, which takes minutes to listen on them. They lie below the ephemeral range, so that no
 * outgoing connection takes them. The last one is held as a lock against other agents on the same host.
 */
export async function reservePorts(host: string): Promise<PortBlock> {
  for (let attempt = 0; attempt < attempts; attempt++) {
    const first = blockSize * randomInt(16_000 / blockSize, 28_800 / blockSize);
    const release = await hold("127.0.0.1", first + blockSize - 1);
    if (!release) continue;
    const others = await Promise.all(range(blockSize - 1).map((offset) => hold(host, first + offset)));
    for (const free of others) free?.();
    if (others.every(Boolean)) return { first, release };
    release();
  }
  throw new Error(`found no ${blockSize} free ports in a row on ${host}`);
}

/** Returns what frees the port again, or nothing if it is taken. */
async function hold(host: string, port: number): Promise<(() => void) | undefined> {
  const server = createServer((socket) => socket.destroy()).unref();
  return listen(server, host, port).then(
    () => () => void server.close(),
    () => undefined,
  );
}
