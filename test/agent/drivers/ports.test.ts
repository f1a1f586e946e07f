import { expect, it } from "vitest";
import { reservePorts } from "../../../src/agent/drivers/server/ports.js";
import { range } from "../../../src/support/collections.js";

it("no two engines are given the same ports, although neither listens yet", async () => {
  const blocks = [];
  for (const _ of range(150)) blocks.push(await reservePorts("127.0.0.1"));
  for (const { release } of blocks) release();
  expect(new Set(blocks.map(({ first }) => first)).size).toBe(150);
});
