import { truncateSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { RolledBack } from "../../src/protocol/engine.js";
import { range } from "../../src/support/collections.js";
import { InputError } from "../../src/support/errors.js";
import { eventually } from "../support/eventually.js";
import { copyFixture, fixtureFolder } from "../support/fixtures.js";
import { never, startUnit } from "../support/unit.js";
import { constantModel, heldBy, moeFolder, promptOf, tokensOf, useNats } from "./support.js";

const nats = useNats();
const single = { nodes: 1, devices: 1, layout: "ep" } as const;

describe("a load", () => {
  it("refuses a truncated checkpoint and too little memory as the user's faults", async () => {
    const modelPath = copyFixture("qwen3-moe");
    const settings = { memoryBytesPerDevice: 100_000 };
    const cramped = startUnit({ nats: nats(), modelPath, ...single, settings });
    await expect(cramped).rejects.toThrow(InputError);
    await expect(cramped).rejects.toThrow(/needs at least \d+ bytes on each, but memoryBytesPerDevice/);
    truncateSync(join(modelPath, "model.safetensors"), 50_000);
    await expect(startUnit({ nats: nats(), modelPath, ...single })).rejects.toThrow(InputError);
  });

  it("refuses nodes with different models, and can be interrupted while it waits for a peer", async () => {
    const unit = await startUnit({ nats: nats(), modelPath: moeFolder, ...single });
    const [node] = unit.members;
    const interrupt = new AbortController();
    const alone = node.engine.load(
      unit.plan("ep", "overlapped", [node, unit.addNode()]).to,
      { calibrate: false },
      interrupt.signal,
    );
    interrupt.abort(new Error("interrupted"));
    await expect(alone).rejects.toThrow("interrupted");
    await expect(unit.load("ep", [node, unit.addNode(fixtureFolder("llama"))])).rejects.toThrow(/different models/);
  });

  it("gives the same tokens each time, and refuses work for a retry until it ends", async () => {
    const unit = await startUnit({ nats: nats(), modelPath: moeFolder, nodes: 2, devices: 1, layout: "ep" });
    const expected = await tokensOf([unit.submit(promptOf(20))]);
    for (const _ of range(3)) {
      const loaded = unit.load("ep");
      await expect(unit.submit(promptOf(20)).done).rejects.toMatchObject({ retry: true });
      await loaded;
      expect(await tokensOf([unit.submit(promptOf(20))])).toEqual(expected);
    }
  });
});

describe("in ep", () => {
  it("idle ranks take part, a missing one is named, and a load recovers", async () => {
    const unit = await startUnit({
      nats: nats(),
      modelPath: await constantModel(),
      nodes: 4,
      devices: 1,
      layout: "ep",
    });
    const [, , stopped, busy] = unit.members;
    expect(await tokensOf([unit.submit([1], { maxTokens: 4, on: busy })])).toEqual([[[0, 0, 0, 0]]]);

    await unit.submit([1], { maxTokens: 4000, on: busy }).reaches(3);
    await stopped.engine.close();
    await eventually(() => expect(unit.failures).toHaveLength(3));
    expect(unit.failures.map(({ message }) => message).join()).toMatch(/node-2.* is missing/);
    expect(busy.engine.held()).toEqual([]);

    await unit.load("ep", unit.members.with(2, unit.addNode()));
    expect(await tokensOf([unit.submit([1], { maxTokens: 2, on: busy })])).toEqual([[[0, 0]]]);
  });
});

describe("a switch that is given up", () => {
  it("leaves the old layout serving on every node", async () => {
    const unit = await startUnit({ nats: nats(), modelPath: moeFolder, nodes: 2, devices: 2, layout: "ep" });
    const submitAll = () => range(4).map((salt) => unit.submit(promptOf(20, salt), { maxTokens: 40 }));
    const expected = await tokensOf(submitAll());
    const requests = submitAll();
    const [first, second] = unit.members.map(({ engine }) => engine);

    const interrupt = new AbortController();
    const lonely = first.prepare(unit.plan("tp", "overlapped"), interrupt.signal);
    interrupt.abort(new Error("interrupted"));
    await expect(lonely).rejects.toThrow("interrupted");

    await unit.prepare(unit.plan("tp", "overlapped"));
    await second.abort();
    await expect(first.commit(never)).rejects.toThrow(/node 1 gave up the switch/);

    await unit.prepare(unit.plan("tp", "inPlace"));
    await expect(first.commit(AbortSignal.abort())).rejects.toThrow(RolledBack);
    await expect(second.commit(never)).rejects.toThrow(RolledBack);

    expect(await tokensOf(requests)).toEqual(expected);
    await unit.switchTo("tp");
    expect(await tokensOf(submitAll())).toEqual(expected);
    expect(unit.failures).toEqual([]);
  });

  it("does not hand the memory of the next switch back to KV", async () => {
    const unit = await startUnit({ nats: nats(), modelPath: moeFolder, nodes: 1, devices: 2, layout: "ep" });
    const submit = () => unit.submit(promptOf(12), { maxTokens: 40 });
    const expected = await tokensOf([submit()]);
    await unit.prepare(unit.plan("tp", "inPlace"));

    const plan = unit.plan("tp", "inPlace");
    await Promise.all([unit.members[0].engine.abort(), unit.prepare(plan)]);
    const request = submit();
    await request.reaches(1);
    await unit.commit(plan);
    expect(await tokensOf([request])).toEqual(expected);
  });

  it("at any moment of its commit ends in one layout on all nodes, or in nodes that need a load", async () => {
    const unit = await startUnit({ nats: nats(), modelPath: moeFolder, nodes: 2, devices: 1, layout: "ep" });
    const submitAll = () => range(2).map((salt) => unit.submit(promptOf(20, salt)));
    const expected = await tokensOf(submitAll());
    for (const [attempt, delayMs] of [0, 2, 5, 10, 30].entries()) {
      const plan = unit.plan(unit.arrangement.layout === "ep" ? "tp" : "ep", attempt === 3 ? "inPlace" : "overlapped");
      await unit.prepare(plan);
      const requests = submitAll();
      const signals = [AbortSignal.timeout(delayMs), never];
      const outcomes = await Promise.all(
        unit.members.map(({ engine }, node) =>
          engine.commit(signals[node]).then(
            () => "new",
            (error) => (error instanceof RolledBack ? "old" : "failed"),
          ),
        ),
      );
      expect(outcomes.includes("old") && outcomes.includes("new")).toBe(false);
      if (outcomes.includes("failed")) await unit.load("ep");
      else expect(await tokensOf(requests)).toEqual(expected);
      if (outcomes.every((outcome) => outcome === "new")) unit.arrangement = plan.to;
      expect(heldBy(unit)).toEqual([0, 0]);
    }
  });
});
