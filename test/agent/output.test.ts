import { expect, it } from "vitest";
import { OutputPublisher } from "../../src/agent/output.js";
import { Subjects } from "../../src/protocol/subjects.js";
import { range } from "../../src/support/collections.js";
import { MemoryBus } from "../support/memory-bus.js";

it("sends a large step in several messages, each to its own gateway and in order", async () => {
  const [bus, subjects] = [new MemoryBus(), new Subjects({ namespace: "team", name: "demo" })];
  const messages = [];
  bus.subscribe(subjects.output("a"), (message) => messages.push(message));
  const update = (id: string) => ({ id, sample: 0, offset: 0, tokenIds: [1], logprobs: [-1] });
  const step = range(250).flatMap((serial) => [update(`a:${serial}`), update(`b:${serial}`)]);
  new OutputPublisher(bus, subjects).tokens(step, "v1");
  await bus.flush();
  expect(messages.length).toBeGreaterThan(1);
  expect(messages.flatMap(({ updates }) => updates)).toEqual(
    range(250).map((serial) => ({ ...update(`a:${serial}`), weightVersion: "v1" })),
  );
});
