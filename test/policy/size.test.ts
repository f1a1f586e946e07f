import { describe, expect, it } from "vitest";
import { signals, tier, unit, World } from "./world.js";

const elastic = (units, min = 1) => new World(units, { layout: "ep", units: { min, max: 8 } });

describe("the number of units", () => {
  it("rises to the backlog once, and counts the pending units", () => {
    const world = elastic([unit(0, 200), unit(1, 200)]);
    world.tiers = [tier("batch", 400, { queued: 400, arrivalsPerSecond: 9 })];
    expect(world.run(300_000)).toMatchObject([{ cause: "ScaleUp", units: 4 }]);
  });

  it("does not fall back to a count at which the backlog would form again", () => {
    const world = elastic([unit(0, 200)]);
    world.tiers = [tier("batch", 200, { queued: 100, arrivalsPerSecond: 9 })];
    expect(world.run(10_000)).toMatchObject([{ units: 2 }]);
    world.units = [unit(0, 75), unit(1, 75)];
    world.tiers = [tier("batch", 150, { arrivalsPerSecond: 9 })];
    expect(world.run(100_000)).toEqual([]);
  });

  it("stops at the maximum", () => {
    const world = elastic([unit(0, 200)]);
    world.tiers = [tier("batch", 200, { queued: 9000 })];
    expect(world.run(60_000)).toMatchObject([{ units: 8 }]);
  });

  it("rises by one for a missed goal, but not for a lone request's", () => {
    const slow = (running) => {
      const world = elastic([unit(0, running)]);
      world.settings.tiers = [{ name: "batch", timePerTokenMs: 10 }];
      world.tiers = [tier("batch", running, { timePerTokenMs: 30, arrivalsPerSecond: 1 })];
      return world.run(300_000);
    };
    expect(slow(100)).toMatchObject([{ units: 2 }]);
    expect(slow(1)).toEqual([]);
  });

  it.each([
    ["an agent's", (world) => Object.assign(world.units[1], { signals: undefined })],
    ["the gateway's", (world) => Object.assign(world, { tiers: undefined })],
  ])("holds while %s signals are stale, and says so", (_, silence) => {
    const world = elastic([unit(0, 0), unit(1, 0)]);
    silence(world);
    expect(world.run(600_000)).toEqual([]);
    expect(world.last.stale).toBe(true);
  });

  it("falls one at a time under a light load, each after the delay", () => {
    const world = elastic([unit(0, 5), unit(1, 5), unit(2, 5)]);
    world.tiers = [tier("batch", 15, { arrivalsPerSecond: 3 })];
    expect(world.run(600_000)).toMatchObject([
      { cause: "ScaleDown", units: 2, atMs: 60_000 },
      { units: 1, atMs: 120_250 },
    ]);
  });

  it("does not fall when prompts would swamp the rest", () => {
    const world = elastic([unit(0, 5), unit(1, 5)]);
    world.tiers = [tier("batch", 10, { arrivalsPerSecond: 3, timePerTokenMs: 45 })];
    expect(world.run(600_000)).toEqual([]);
  });

  it("does not fall so far that a silent tier's goal would be out of reach", () => {
    const world = elastic([unit(0, 100), unit(1, 100)]);
    world.settings.tiers = [{ name: "urgent", timePerTokenMs: 35 }, { name: "batch" }];
    world.tiers = [tier("urgent", 0), tier("batch", 200, { arrivalsPerSecond: 3 })];
    expect(world.run(100_000)).toEqual([]);
    world.settings.tiers[0].timePerTokenMs = 200;
    expect(world.run(100_000)).toMatchObject([{ units: 1 }]);
  });

  it("falls to zero when idle, and wakes at the first request in spite of the cool-down", () => {
    const world = elastic([unit(0, 0)], 0);
    expect(world.run(61_000)).toMatchObject([{ units: 0 }]);
    world.tiers = [tier("batch", 0, { queued: 1 })];
    expect(world.run(300_000)).toMatchObject([{ units: 1, atMs: 61_000 }]);
  });
});

describe("a unit's nodes", () => {
  const tail = (running, changes = {}, smallerSizes = [1]) =>
    new World([unit(0, running, { layout: "tp", signals: signals(running, changes) })], { smallerSizes });

  it("are given back once a rollout's tail runs about as fast without them", () => {
    expect(tail(40).run(60_000)).toEqual([]);
    expect(tail(4).run(60_000)).toMatchObject([{ cause: "Shrink", to: "tp", nodes: 1 }]);
  });

  it("are kept when the rest could not hold the KV cache, or the work is about to end", () => {
    expect(tail(4, { kvTokensUsed: 45_000 }).run(60_000)).toEqual([]);
    expect(tail(4, { budgetTokens: 8 }).run(60_000)).toEqual([]);
  });

  it("fall only to a valid size", () => {
    const world = new World([unit(0, 1, { layout: "tp", nodes: 4 })], { nodesPerUnit: 4, smallerSizes: [2] });
    expect(world.run(60_000)).toMatchObject([{ nodes: 2 }]);
  });

  it("come back, in the better layout, for the next large batch", () => {
    const world = tail(4);
    world.run(20_000);
    world.units[0].signals = signals(300, { kvTokenCapacity: { ep: 200_000, tp: 50_000 } });
    expect(world.run(60_000)).toMatchObject([{ cause: "Grow", to: "ep", nodes: 2 }]);
  });

  it("stay when the engine cannot resize", () => {
    const world = tail(4);
    world.units[0].resizes = false;
    expect(world.run(60_000)).toEqual([]);
  });
});
