import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { CommandReader } from "../../../src/distributed/bus/broker.js";
import { fragment, Reassembler } from "../../../src/distributed/bus/fragments.js";

const seeded = { seed: 7, numRuns: 300 };
const json = fc.string({ unit: "binary", size: "medium" }).map((text) => Buffer.from(JSON.stringify(text)));
const maxPayload = fc.integer({ min: 18, max: 100 });

describe("fragments", () => {
  it("fit in max_payload and join again, even when two messages interleave", () => {
    const property = fc.property(json, json, maxPayload, (first, second, limit) => {
      const fragments = [first, second]
        .flatMap((message) => fragment(message, limit).map((part, index) => ({ part, index })))
        .sort((a, b) => a.index - b.index);
      const reassembler = new Reassembler();
      expect(fragments.every(({ part }) => part.length <= limit)).toBe(true);
      const joined = fragments.flatMap(({ part }) => reassembler.add(part)?.toString() ?? []);
      expect(joined.sort()).toEqual([first, second].map(String).sort());
    });
    fc.assert(property, seeded);
  });

  it("make no message when one is lost", () => {
    const property = fc.property(json, maxPayload, fc.nat(), (message, limit, lost) => {
      const reassembler = new Reassembler();
      const fragments = fragment(message, limit);
      return fragments.toSpliced(lost % fragments.length, 1).every((part) => reassembler.add(part) === undefined);
    });
    fc.assert(property, seeded);
  });

  it("are forgotten, oldest first, when too many messages are unfinished", () => {
    const reassembler = new Reassembler();
    const messages = Array.from({ length: 1000 }, () => fragment(Buffer.alloc(41, "1"), 40));
    for (const [first] of messages) reassembler.add(first);
    expect(reassembler.add(messages[0][1])).toBeUndefined();
    expect(reassembler.add(messages[999][1])).toHaveLength(41);
  });
});

describe("the broker's reader", () => {
  const read = (...chunks: Uint8Array[]) => {
    const reader = new CommandReader(1000);
    return chunks.flatMap((chunk) => [...reader.read(Buffer.from(chunk))]);
  };

  it("finds the same commands wherever the stream is cut", () => {
    const property = fc.property(fc.array(fc.uint8Array()), fc.integer({ min: 1, max: 30 }), (payloads, size) => {
      const parts = payloads.flatMap((payload) => [`PUB a.b ${payload.length}\r\n`, payload, "\r\nPING\r\n"]);
      const wire = Buffer.concat(parts.map((part) => Buffer.from(part)));
      const chunks = Array.from({ length: wire.length }, (_, index) => wire.subarray(index * size, (index + 1) * size));
      expect(read(...chunks)).toEqual(
        payloads.flatMap((bytes) => [{ verb: "PUB", subject: "a.b", payload: Buffer.from(bytes) }, { verb: "PING" }]),
      );
    });
    fc.assert(property, seeded);
  });

  it.each([
    ["PUB a 1001\r\n", "Maximum Payload Violation"],
    ["PUB a -1\r\n", "Unknown Protocol Operation"],
    ["GET / HTTP/1.1\r\n", "Unknown Protocol Operation"],
    ["x".repeat(5000), "Maximum Control Line Exceeded"],
  ])("refuses bad input %#", (text, error) => {
    expect(() => read(Buffer.from(text))).toThrow(error);
  });
});
