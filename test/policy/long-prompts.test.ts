import { describe, expect, it } from "vitest";
import type { EngineSignals, PrefillBacklog } from "../../src/protocol/reports.js";
import { signals, tier, unit, World } from "./world.js";

const roomy = (running: number, changes: Partial<EngineSignals> = {}) =>
  signals(running, { sequenceTokenCapacity: { ep: 10_000, tp: 10_000, cp: 20_000 }, ...changes });

function service(running = [1], settings = {}) {
  const units = running.map((count, index) =>
    unit(index, count, { layout: "tp", layouts: ["ep", "tp", "cp"], signals: roomy(count) }),
  );
  return new World(units, { tiers: [{ name: "urgent", timeToFirstTokenMs: 3000 }, { name: "batch" }], ...settings });
}

const prompt = (ms: number, priority = 0): PrefillBacklog => ({
  priority,
  tokens: 8000,
  waitedMs: 100,
  aloneMs: { ep: 2 * ms, tp: ms, cp: ms / 2 },
  allInCpMs: ms / 2,
});

describe("a prompt that would miss its first-token goal", () => {
  it("is prefilled in cp, and decodes in tp", () => {
    const world = service();
    world.units[0].signals = roomy(1, { prefills: [prompt(30_000)] });
    expect(world.run(250)).toMatchObject([{ cause: "LongPrompt", to: "cp", numbers: { prefillMsAfter: 15_000 } }]);
    expect(world.run(15_000)).toEqual([]);
    expect(world.hold).toMatch(/until a long prompt is prefilled/);
    world.units[0].signals = roomy(1);
    expect(world.run(20_000)).toMatchObject([{ cause: "LongPromptEnded", to: "tp" }]);
  });

  it.each([
    ["it meets its goal", [prompt(2000)]],
    ["its tier has no goal", [prompt(30_000, 1)]],
    ["every node has such a prompt", [prompt(30_000), prompt(30_000)]],
    ["the switch costs what it saves", [{ ...prompt(400), waitedMs: 5000 }]],
  ])("changes nothing when %s", (_, prefills) => {
    const world = service();
    world.units[0].signals = roomy(1, { prefills });
    expect(world.run(5000)).toEqual([]);
  });
});

describe("a request that is too long for one node", () => {
  const held = (tokens: number) => [tier("batch", 0, { queued: 1, heldForCpTokens: tokens })];

  it("switches only the least loaded unit, which stays in cp while the sequence needs it", () => {
    const world = service([9, 2, 5]);
    world.tiers = held(15_000);
    expect(world.run(20_000)).toMatchObject([{ cause: "LongPrompt", unit: 1, to: "cp", atMs: 0 }]);
    world.tiers = [];
    world.units[1].signals = roomy(3, { longestSequenceTokens: 15_000 });
    expect(world.run(20_000)).toEqual([]);
    world.units[1].signals = roomy(2, { longestSequenceTokens: 500 });
    expect(world.run(20_000)).toMatchObject([{ cause: "LongPromptEnded", unit: 1, to: "tp" }]);
  });

  it("keeps cp while its KV has no room beside the old, and then for the conversation's next turn", () => {
    const world = service();
    const nearlyFull = { longestSequenceTokens: 8000, kvTokensUsed: 8000, kvTokenCapacity: { tp: 20_000 } };
    Object.assign(world.units[0], { layout: "cp", signals: roomy(1, nearlyFull) });
    expect(world.run(20_000)).toEqual([]);
    world.units[0].signals = roomy(0);
    expect(world.run(59_000)).toEqual([]);
    expect(world.run(2000)).toMatchObject([{ cause: "LongPromptEnded" }]);
  });

  it("waits for the cool-down", () => {
    const world = service();
    world.units[0].changedAtMs = 0;
    world.tiers = held(15_000);
    expect(world.run(20_000)).toMatchObject([{ to: "cp", atMs: 10_000 }]);
  });

  it("changes nothing under a fixed layout, or when all nodes together are too small", () => {
    const [fixed, small] = [service([1], { layout: "tp" }), service()];
    [fixed.tiers, small.tiers] = [held(15_000), held(25_000)];
    expect([fixed.run(5000), small.run(5000)]).toEqual([[], []]);
  });
});
