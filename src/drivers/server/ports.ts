import { randomInt } from "node:crypto";
import { createServer } from "node:net";
import { range } from "../../support/collections.js";
import { listen } from "../../support/listen.js";

/** SGLang derives ports up to 13 above its rendezvous. */
const blockSize = 16;
const attempts = 50;

/**
 * The first of a block of free ports. They lie below the ephemeral range, since minutes pass before the engine
 * binds them, and any outgoing connection could take an ephemeral one meanwhile.
 */
export async function freeBlock(host: string): Promise<number> {
  for (let attempt = 0; attempt < attempts; attempt++) {
    const first = blockSize * randomInt(16_000 / blockSize, 28_800 / blockSize);
    const free = await Promise.all(range(blockSize).map((offset) => isFree(host, first + offset)));
    // A sleeping server holds the first port of its block on loopback only.
    if (free.every(Boolean) && (await isFree("127.0.0.1", first))) return first;
  }
  throw new Error(`found no ${blockSize} free ports in a row on ${host}`);
}

async function isFree(host: string, port: number): Promise<boolean> {
  const server = createServer();
  try {
    await listen(server, host, port);
    return true;
  } catch {
    return false;
  } finally {
    await new Promise((closed) => server.close(closed));
  }
}
