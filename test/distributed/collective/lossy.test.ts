import fc from "fast-check";
import { expect, it } from "vitest";
import { Multiplexer } from "../../../src/distributed/collective/multiplexer.js";
import { deliverFrame, peerName, type Transport } from "../../../src/distributed/transport/transport.js";
import { range } from "../../../src/support/collections.js";
import { expectBytes, groupsOf, KiB, pattern } from "./support.js";

type Mishap = "none" | "drop" | "repeat" | "delay" | "reroute" | "pause";

/** Two ranks whose frames meet with `mishaps`, one each, until those run out. */
function lossyPair(mishaps: Mishap[] = []) {
  const addresses = range(2).map((device) => ({ instance: "pod", device }));
  const wire: { from: number; bytes: Buffer }[] = [];
  const transportOf = (from: number): Transport => ({
    name: "nats",
    chunkBytes: (16 + (wire.length % 48)) * KiB,
    windowBytes: 128 * KiB,
    send: (header, payload) => void wire.push({ from, bytes: Buffer.concat([header, ...payload]) }),
  });
  const transports = range(2).map(transportOf);
  const multiplexers = addresses.map((address, rank) => new Multiplexer(address, () => transports[rank]));

  function turn() {
    const frame = wire.shift();
    const mishap = frame ? mishaps.shift() : "pause";
    if (mishap === "pause") for (const multiplexer of multiplexers) multiplexer.tick(50);
    if (!frame || mishap === "drop") return;
    const { from, bytes } = frame;
    if (mishap === "repeat" || mishap === "delay") wire.push(frame);
    if (mishap !== "delay") deliverFrame(multiplexers[1 - from], peerName(addresses[from]), bytes);
    if (mishap !== "reroute") return;
    transports[from] = transportOf(from);
    multiplexers[from].rerouted(peerName(addresses[1 - from]));
  }

  async function run<T>(work: Promise<T>) {
    let settled = false;
    const result = work.finally(() => {
      settled = true;
    });
    for (; !settled; await undefined) turn();
    return result;
  }
  const ends = multiplexers.map((multiplexer, rank) => ({
    address: addresses[rank],
    newGroup: multiplexer.newGroup.bind(multiplexer),
  }));
  return { ends, multiplexers, run };
}

it("every message arrives once and whole, whatever is lost, repeated, delayed or rerouted", async () => {
  const mishaps = fc.array(fc.constantFrom<Mishap>("none", "none", "drop", "repeat", "delay", "reroute", "pause"), {
    size: "large",
    maxLength: 300,
  });
  const messages = fc.array(fc.tuple(fc.nat(1), fc.constantFrom(0, 5, 100 * KiB, 300 * KiB)), { minLength: 1 });
  const property = fc.asyncProperty(mishaps, messages, async (fate, sent) => {
    const { ends, run } = lossyPair([...fate]);
    const groups = groupsOf(ends);
    const transfers = sent.map(async ([from, length], seed) => {
      const data = pattern(length, seed);
      const [, received] = await Promise.all([groups[from].send(1 - from, data), groups[1 - from].receive(from)]);
      expectBytes(received, data);
    });
    await run(Promise.all(transfers));
  });
  await fc.assert(property, { seed: 7, numRuns: 150 });
});

it("a rank that has retired an epoch still resends its last message", async () => {
  const { ends, multiplexers, run } = lossyPair(["none", "none", "drop"]);
  const [first, second] = groupsOf(ends);
  await first.sendJson(1, "commit");
  multiplexers[0].retireBefore(2);
  expect(await run(second.receiveJson(0))).toBe("commit");
});

it("a retired epoch is forgotten in the end, and cannot be opened again", () => {
  const { ends, multiplexers } = lossyPair();
  groupsOf(ends);
  multiplexers[0].retireBefore(2);
  multiplexers[0].tick(60_000);
  expect(multiplexers[0].peers().size).toBe(0);
  expect(() => groupsOf(ends, { name: "late" })).toThrow("epoch 1 has been retired");
});

it("messages of many epochs ahead are all delivered once the rank gets there", async () => {
  const { ends, run } = lossyPair();
  const ranks = ends.map((end) => end.address);
  for (const epoch of range(10)) await ends[0].newGroup({ epoch, name: "test", ranks }).sendJson(1, epoch);
  for (const epoch of range(10)) {
    expect(await run(ends[1].newGroup({ epoch, name: "test", ranks }).receiveJson(0))).toBe(epoch);
  }
});

it("a group's signal ends its waits, present and future", async () => {
  const controller = new AbortController();
  const [group] = groupsOf(lossyPair().ends, { signal: controller.signal });
  const waiting = group.barrier();
  controller.abort(new Error("switch aborted"));
  await expect(waiting).rejects.toThrow("switch aborted");
  await expect(group.sendJson(1, 0)).rejects.toThrow("switch aborted");
});

it("a group of one needs nobody", async () => {
  const [group] = groupsOf(lossyPair().ends.slice(0, 1));
  const values = Float32Array.of(1, 2);
  await group.allReduce(values);
  expect([...values]).toEqual([1, 2]);
  expect(await group.allGatherJson("me")).toEqual(["me"]);
});

it("misuse is refused by name", async () => {
  const { ends } = lossyPair();
  const [group] = groupsOf(ends);
  expect(() => groupsOf(ends)).toThrow('group "test" needs another name');
  expect(() => groupsOf(ends, { name: "other", ranks: [ends[1].address] })).toThrow("must list pod-0");
  await expect(group.sendJson(0, "to myself")).rejects.toThrow("has no peer 0");
  await expect(group.allToAll([pattern(1)])).rejects.toThrow("needs 2 parts, not 1");
  await expect(group.reduceScatter(new Float32Array(3), [1, 1])).rejects.toThrow("do not divide 3 values");
  group.beginStep(5);
  expect(() => group.beginStep(4)).toThrow("step 4 cannot follow step 5");
});
