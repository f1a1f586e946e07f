import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { ScatterList } from "../../../src/distributed/transport/bytes.js";
import {
  decodeHeader,
  encodeHeader,
  frameKinds,
  headerBytes,
  maxFrameBytes,
  trafficClasses,
} from "../../../src/distributed/transport/frame.js";
import { RingBuffer } from "../../../src/distributed/transport/shm.js";
import { answerGreeting, greet, isAnswer, newTicket, StreamReader } from "../../../src/distributed/transport/tcp.js";
import { expectBytes, pattern } from "../collective/support.js";

const seeded = { seed: 7, numRuns: 200 };
const word = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const counters = ["epoch", "step", "index", "value", "sequence", "acknowledged", "refunded"];
const frames = (maxLength: number) =>
  fc.record(
    {
      kind: fc.constantFrom(...frameKinds),
      trafficClass: fc.constantFrom(...trafficClasses),
      ackRequested: fc.boolean(),
      length: fc.nat(maxLength),
      groupId: word,
      round: word,
      ...Object.fromEntries(counters.map((name) => [name, fc.maxSafeNat()])),
    },
    { noNullPrototype: true },
  );

function cut(bytes: Uint8Array, places: number[]) {
  const bounds = [0, ...places.map((place) => place % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return bounds.slice(1).map((end, index) => bytes.subarray(bounds[index], end));
}

describe("a header", () => {
  it("decodes to the frame that it encodes", () => {
    const property = fc.property(frames(maxFrameBytes), (frame) => {
      expect(decodeHeader(encodeHeader(frame))).toEqual(frame);
    });
    fc.assert(property, seeded);
  });

  it("is refused or within limits, whatever byte is damaged", () => {
    const property = fc.property(frames(maxFrameBytes), fc.nat(headerBytes - 1), fc.nat(255), (frame, place, byte) => {
      const header = encodeHeader(frame).fill(byte, place, place + 1);
      let decoded: ReturnType<typeof decodeHeader>;
      try {
        decoded = decodeHeader(header);
      } catch (error) {
        return error.message.startsWith("a frame has");
      }
      const counts = counters.every((name) => Number.isSafeInteger(decoded[name]) && decoded[name] >= 0);
      return (
        counts &&
        decoded.length <= maxFrameBytes &&
        frameKinds.includes(decoded.kind) &&
        trafficClasses.includes(decoded.trafficClass)
      );
    });
    fc.assert(property, { ...seeded, numRuns: 2000 });
  });

  it("is refused when it is cut short, or of another version", () => {
    expect(() => decodeHeader(Buffer.alloc(headerBytes - 1, 1))).toThrow("shorter than its header");
    expect(() => decodeHeader(Buffer.alloc(headerBytes, 2))).toThrow("version 2");
  });
});

it("a stream gives the same frames however its reads and destinations are cut", () => {
  const messages = fc.array(fc.tuple(frames(100_000), fc.array(fc.nat(), { maxLength: 4 }), fc.boolean()));
  const reads = fc.array(fc.integer({ min: 1, max: 50_000 }), { minLength: 1 });
  const property = fc.property(messages, reads, (sent, sizes) => {
    const wire = Buffer.concat(sent.flatMap(([frame], seed) => [encodeHeader(frame), pattern(frame.length, seed)]));
    let finished = 0;
    const reader = new StreamReader((frame) => {
      const [expected, places, skipped] = sent[finished];
      const target = new Uint8Array(frame.length);
      expect(frame).toEqual(expected);
      return {
        into: skipped ? [] : new ScatterList(cut(target, places)).slice(0, frame.length),
        finish() {
          if (!skipped) expectBytes(target, pattern(frame.length, finished));
          finished++;
        },
      };
    });
    for (let offset = 0, read = 0; offset < wire.length; read++) {
      const count = wire.copy(reader.nextBuffer(), 0, offset, offset + sizes[read % sizes.length]);
      reader.filled(count);
      offset += count;
    }
    expect(finished).toBe(sent.length);
  });
  fc.assert(property, seeded);
});

it("a ring buffer gives back each record that it took, also as its counters overflow", () => {
  const property = fc.property(fc.array(fc.option(fc.nat(200)), { size: "medium" }), (actions) => {
    const start = 2 ** 31 - 256;
    const ring = new RingBuffer(Int32Array.of(start, start), Buffer.alloc(512));
    const [taken, given]: Buffer[][] = [[], []];
    for (const [seed, length] of [...actions, null].entries()) {
      if (length === null) ring.drain((record) => given.push(Buffer.from(record)));
      else if (ring.write(cut(pattern(length, seed), [seed]))) taken.push(Buffer.from(pattern(length, seed)));
      else expect(taken.length).toBeGreaterThan(given.length);
    }
    expect(Buffer.concat(given).equals(Buffer.concat(taken))).toBe(true);
    expect(given.length).toBe(taken.length);
  });
  fc.assert(property, seeded);
});

describe("a stream's handshake", () => {
  const identity = { secret: "secret", sender: "a-0", receiver: "b-0", trafficClass: "step" } as const;
  const ticket = newTicket();
  const greeting = greet(identity, ticket);

  it("satisfies both sides when they agree", () => {
    expect(isAnswer(identity, greeting, answerGreeting(identity, greeting))).toBe(true);
  });

  it.each([{ secret: "other" }, { sender: "c-0" }, { receiver: "c-0" }, { trafficClass: "bulk" }])(
    "fails on %o",
    (change) => {
      const other = { ...identity, ...change };
      expect(answerGreeting(other, greeting)).toBeUndefined();
      expect(isAnswer(other, greeting, answerGreeting(identity, greeting))).toBe(false);
    },
  );

  it("takes neither an old answer nor the greeting's own proof", () => {
    expect(isAnswer(identity, greet(identity, ticket), answerGreeting(identity, greeting))).toBe(false);
    expect(isAnswer(identity, greeting, greeting.subarray(32))).toBe(false);
  });
});
