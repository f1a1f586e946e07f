import type { Flow } from "./flow.js";
import { allGather, allReduce, allToAll, broadcast, reduceScatter, type Scratch } from "./operations.js";
import type { Group, WaitOptions } from "./types.js";

const nothing = new Uint8Array(0);

export function groupOver(flow: Flow): Group {
  let memory = new Float32Array(0);
  const scratch: Scratch = (length) => {
    if (memory.length < length) memory = new Float32Array(Math.max(length, 2 * memory.length));
    return memory;
  };
  // When one transfer of an operation fails, the others must let go of the caller's memory too.
  const fail = (error: unknown): never => {
    flow.cancelWaits(error);
    throw error;
  };
  const receiveJson = async <T>(from: number, wait?: WaitOptions): Promise<T> =>
    decode(await flow.receive(from, undefined, wait));

  return {
    rank: flow.rank,
    size: flow.size,
    send: (to, data, wait) => flow.send(to, data, wait),
    receive: (from, into, wait) => flow.receive(from, into, wait),
    beginStep: (step) => flow.beginStep(step),
    allReduce: (values, wait) => allReduce(flow, values, scratch, wait).catch(fail),
    reduceScatter: (values, counts, wait) => reduceScatter(flow, values, counts, scratch, wait).catch(fail),
    allGather: (part, into, wait) => allGather(flow, part, into, wait).catch(fail),
    allToAll: (parts, into, wait) => allToAll(flow, parts, into, wait).catch(fail),
    broadcast: (root, data, wait) => broadcast(flow, root, data, wait).catch(fail),
    async barrier(wait): Promise<void> {
      await allGather(flow, nothing, undefined, wait).catch(fail);
    },
    sendJson: (to, value, wait) => flow.send(to, encode(value), wait),
    receiveJson,
    async allGatherJson<T>(value: T, wait?: WaitOptions): Promise<T[]> {
      const parts = await allGather(flow, encode(value), undefined, wait).catch(fail);
      return parts.map((part) => decode<T>(part));
    },
    async broadcastJson<T>(root: number, value: T | undefined, wait?: WaitOptions): Promise<T> {
      if (flow.rank !== root) return receiveJson(root, wait);
      const bytes = encode(value);
      await broadcast(flow, root, bytes, wait).catch(fail);
      return decode(bytes);
    },
    traffic: () => flow.traffic(),
    close(): void {
      flow.end();
      memory = new Float32Array(0);
    },
  };
}

/** `undefined`, which JSON lacks, is the empty message. */
function encode(value: unknown): Uint8Array {
  return Buffer.from(JSON.stringify(value) ?? "");
}

function decode<T>(bytes: Uint8Array): T {
  const text = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString();
  return text === "" ? (undefined as T) : JSON.parse(text);
}
