import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { type Broker, startBroker } from "../../../src/distributed/bus/broker.js";
import { creditBytes } from "../../../src/distributed/collective/queues.js";
import { MissingRankError } from "../../../src/distributed/transport/transport.js";
import { range, sumOf } from "../../../src/support/collections.js";
import { ManualClock } from "../../support/manual-clock.js";
import { startNats } from "../../support/servers.js";
import { expectBytes, groupsOf, KiB, MiB, onAll, open, openAll, pattern, unitOptions, untilDirect } from "./support.js";

let nats: Awaited<ReturnType<typeof startNats>>;
let broker: Broker;
beforeAll(async () => {
  [nats, broker] = await Promise.all([startNats({ maxPayload: 32 * KiB }), startBroker()]);
});
afterAll(() => Promise.all([nats.stop(), broker.close()]));

const setups = [
  { name: "shared memory", pods: 1, devices: 3, transports: ["memory"] },
  { name: "nats-server with a small max_payload", pods: 3, devices: 1, transports: ["nats"] },
  { name: "direct streams", pods: 3, devices: 1, direct: true, transports: ["direct"] },
  { name: "2 pods × 2 devices on the broker", pods: 2, devices: 2, local: true, transports: ["memory", "nats"] },
];

describe.each(setups)("over $name", (setup) => {
  const options = () => unitOptions(setup.local ? broker.access : nats.access, setup);
  const size = setup.pods * setup.devices;

  async function start() {
    const communicators = await openAll(options());
    for (const bulk of setup.direct ? [false, true] : []) {
      await untilDirect(groupsOf(communicators, { name: `warm-up ${bulk}`, bulk }));
    }
    return { communicators, groups: groupsOf(communicators) };
  }

  /** Of very different sizes, so that the order of a sum shows in its bits. */
  const floats = (length: number, rank: number) =>
    Float32Array.from({ length }, (_, index) => Math.sin(index + rank) * 10 ** ((index + rank) % 7));
  const sumInRankOrder = (length: number) =>
    range(size)
      .map((rank) => floats(length, rank))
      .reduce((sum, term) => sum.map((value, index) => value + term[index]));

  it("all-reduces to the same bits on every rank, at any size", async () => {
    const { groups } = await start();
    for (const length of [0, 1, 1000, 20_001, 200_003]) {
      const expected = sumInRankOrder(length);
      await onAll(groups, async (group) => {
        const values = floats(length, group.rank);
        await group.allReduce(values);
        expectBytes(values, expected);
      });
    }
  });

  it("reduce-scatters even and uneven shares", async () => {
    const { groups } = await start();
    const expected = sumInRankOrder(101);
    const even = await onAll(groups, (group) => group.reduceScatter(floats(101, group.rank)));
    expect(even.flatMap((share) => [...share])).toEqual([...expected]);
    const counts = [100, 0, 1, 0].slice(0, size);
    const uneven = await onAll(groups, (group) => group.reduceScatter(floats(101, group.rank), counts));
    expect(uneven.map((share) => share.length)).toEqual(counts);
    expect(uneven.flatMap((share) => [...share])).toEqual([...expected]);
  });

  it("all-gathers parts of different sizes", async () => {
    const { groups } = await start();
    const parts = range(size).map((rank) => pattern(rank * 100_001, rank));
    for (const gathered of await onAll(groups, (group) => group.allGather(parts[group.rank]))) {
      for (const rank of range(size)) expectBytes(gathered[rank], parts[rank]);
    }
  });

  it("exchanges empty, small and large parts all-to-all, and counts their bytes", async () => {
    const { groups } = await start();
    const part = (from: number, to: number) => pattern([0, 77, MiB + 3][(from + 2 * to) % 3], from * size + to);
    await onAll(groups, async (group) => {
      const parts = range(size).map((to) => part(group.rank, to));
      const into = range(size).map(() => new Uint8Array(new SharedArrayBuffer(2 * MiB)));
      for (const [from, bytes] of (await group.allToAll(parts, into)).entries()) {
        expectBytes(bytes, part(from, group.rank));
        expect(bytes.buffer).toBe(into[from].buffer);
      }
      const sent = sumOf(parts, (bytes) => bytes.length) - parts[group.rank].length;
      expect(sumOf(group.traffic(), (traffic) => traffic.bytes)).toBe(sent);
    });
    const used = new Set(groups.flatMap((group) => group.traffic().map((traffic) => traffic.transport)));
    expect([...used].sort()).toEqual(setup.transports);
  });

  it("broadcasts bytes and JSON, and gathers JSON", async () => {
    const { groups } = await start();
    await onAll(groups, async (group) => {
      const data = group.rank === 1 ? pattern(300 * KiB) : new Uint8Array(300 * KiB);
      await group.broadcast(1, data);
      expectBytes(data, pattern(300 * KiB));
      expect(await group.broadcastJson(2, { from: group.rank, text: "é😀" })).toEqual({ from: 2, text: "é😀" });
      expect(await group.allGatherJson(group.rank || undefined)).toEqual([undefined, ...range(size).slice(1)]);
    });
  });

  it("holds everyone at a barrier until the last rank comes", async () => {
    const { communicators, groups } = await start();
    let passed = 0;
    const early = groups.slice(1).map((group) => group.barrier().then(() => passed++));
    await onAll(groupsOf(communicators, { name: "later" }), (group) => group.barrier());
    expect(passed).toBe(0);
    await Promise.all([groups[0].barrier(), ...early]);
    expect(passed).toBe(size - 1);
  });

  it("sends from scattered pieces into differently scattered ones", async () => {
    const { groups } = await start();
    const cut = (bytes: Uint8Array, step: number) =>
      range(Math.ceil(bytes.length / step)).map((index) => bytes.subarray(index * step, (index + 1) * step));
    for (const length of [5000, 2 * MiB]) {
      const [data, target] = [pattern(length), new Uint8Array(length)];
      await Promise.all([groups[0].send(2, cut(data, 3001)), groups[2].receive(0, cut(target, 70_001))]);
      expectBytes(target, data);
    }
  });

  it("keeps early messages within a bound, and makes the sender wait past it", async () => {
    const { communicators } = await start();
    const ranks = [communicators[0].address, communicators[2].address];
    const sender = communicators[0].newGroup({ epoch: 2, name: "early", ranks });
    let taken = 0;
    const sends = range(100).map((index) => sender.send(1, pattern(64 * KiB, index)).then(() => taken++));
    await onAll(groupsOf(communicators, { epoch: 2 }), (group) => group.barrier());
    expect(taken).toBeGreaterThan(0);
    expect(taken * 64 * KiB).toBeLessThanOrEqual(creditBytes);

    const receiver = communicators[2].newGroup({ epoch: 2, name: "early", ranks });
    for (const index of range(100)) expectBytes(await receiver.receive(0), pattern(64 * KiB, index));
    await Promise.all(sends);
  });

  it("drops the messages of an earlier step or epoch", async () => {
    const { communicators, groups } = await start();
    await groups[0].sendJson(2, "of step 0");
    const large = expect(groups[0].send(2, pattern(MiB))).rejects.toThrow(/gave up receiving/);
    for (const group of groups) group.beginStep(1);
    await groups[0].sendJson(2, "of step 1");
    expect(await groups[2].receiveJson(0)).toBe("of step 1");
    await large;

    await groups[0].sendJson(2, "of epoch 1");
    communicators[2].retireBefore(2);
    const next = groupsOf(communicators, { epoch: 2 });
    await next[0].sendJson(2, "of epoch 2");
    expect(await next[2].receiveJson(0)).toBe("of epoch 2");
    await expect(groups[2].receive(0)).rejects.toThrow('group "test" of epoch 1 is closed');
  });

  it("runs steps while a bulk group streams between the same ranks", async () => {
    const { communicators, groups } = await start();
    const bulk = groupsOf(communicators, { epoch: 2, name: "weights", bulk: true });
    const [weights, target] = [pattern(24 * MiB), new Uint8Array(24 * MiB)];
    const streaming = Promise.all([bulk[0].send(2, weights), bulk[2].receive(0, target)]);
    await onAll(groups, (group) => group.allReduce(new Float32Array(64)));
    expect(target.at(-1)).not.toBe(weights.at(-1));
    await streaming;
    expectBytes(target, weights);
  });

  it("names the rank that misses a deadline", async () => {
    const clock = new ManualClock();
    const [first, ...others] = options();
    const groups = groupsOf([await open(first, clock), ...(await openAll(others))], { timeoutMs: 3000 });
    const failure = groups[0].receive(2).catch((error) => error);
    await clock.advance(3100);
    expect(await failure).toBeInstanceOf(MissingRankError);
    expect((await failure).message).toMatch(/^rank 2 \(device \d of agent pod.\d\) is missing from step 0 .* for 3 s$/);
  });

  it("notices that a peer has left, and keeps what it sent", async () => {
    const { communicators, groups } = await start();
    await groups[2].sendJson(0, "last words");
    await communicators[2].close();
    expect(await groups[0].receiveJson(2)).toBe("last words");
    const waiting = groups[0].receive(2, undefined, { timeoutMs: Number.POSITIVE_INFINITY });
    await expect(waiting).rejects.toMatchObject({ name: "MissingRankError", peer: communicators[2].address });
    await onAll(groupsOf(communicators.slice(0, 2), { name: "survivors" }), (group) => group.barrier());
  });

  it.each(["sender", "receiver"])("lets go of the memory when the %s aborts half-way", async (side) => {
    const { groups } = await start();
    const controller = new AbortController();
    const [data, target] = [pattern(32 * MiB), new Uint8Array(32 * MiB)];
    const waitOf = (who: string) => (who === side ? { signal: controller.signal } : {});
    const outcomes = Promise.allSettled([
      groups[0].send(2, data, waitOf("sender")),
      groups[2].receive(0, target, waitOf("receiver")),
    ]);
    while (target[0] === 0) await new Promise(setImmediate);
    controller.abort(new Error("enough"));
    const reused = (side === "sender" ? data : target).fill(7);

    const reasons = (await outcomes).map((outcome) => outcome.status === "rejected" && outcome.reason.message);
    const expected = ["enough", expect.stringMatching(/it gave up/)];
    expect(reasons).toEqual(side === "sender" ? expected : expected.reverse());
    await onAll(groups, (group) => group.barrier());
    expectBytes(reused, new Uint8Array(32 * MiB).fill(7));
    if (side === "sender") expect(Buffer.from(target.buffer).includes(Buffer.alloc(64, 7))).toBe(false);
  });

  it("refuses a message that does not fit, and a sum of unequal lengths", async () => {
    const { groups } = await start();
    await groups[0].send(2, pattern(9));
    await expect(groups[2].receive(0, new Uint8Array(8))).rejects.toThrow("a message of 9 bytes does not fit in 8");
    const sums = groups.map((group) => group.allReduce(new Float32Array(group.rank === 0 ? 3 : 4)));
    expect((await Promise.allSettled(sums)).map(({ status }) => status)).toEqual(sums.map(() => "rejected"));
  });
});
