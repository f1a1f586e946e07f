import { describe, expect, it } from "vitest";
import { observe } from "../../src/policy/index.js";
import { signals, tier } from "./world.js";

const nowMs = 100_000;
const known = [{ unit: 0, layout: "ep", nodes: 2, phase: "serving" }];
const agent = (node, running, ageMs = 0, layout = "ep") => ({
  atMs: nowMs - ageMs,
  report: {
    unit: 0,
    node,
    phase: "serving",
    arrangement: { epoch: 1, layout, members: [{ node: 0 }, { node: 1 }] },
    capabilities: { layouts: ["ep", "tp"], resizes: true },
    signals: signals(running, { switches: [{ from: "ep", to: "tp", totalMs: 100 * running, pauseMs: 5 }] }),
  },
});

describe("observe", () => {
  it("sums a unit's agents, and takes the slowest one's switch time", () => {
    expect(observe(nowMs, known, [agent(0, 3), agent(1, 4)], []).units[0].signals).toMatchObject({
      running: 7,
      kvTokenCapacity: { ep: 400_000, tp: 200_000 },
      switches: [{ totalMs: 400 }],
    });
  });

  it("counts a replaced pod once", () => {
    const agents = [agent(0, 3), agent(1, 4), agent(1, 50, 3000)];
    expect(observe(nowMs, known, agents, []).units[0].signals.running).toBe(7);
  });

  it.each([
    ["is missing", []],
    ["is old", [agent(1, 4, 11_000)]],
    ["is of another layout", [agent(1, 4, 0, "tp")]],
  ])("gives no signals when one report %s", (_, second) => {
    expect(observe(nowMs, known, [agent(0, 3), ...second], []).units[0].signals).toBeUndefined();
  });

  it("sums the gateways that are alive", () => {
    const gateway = (ageMs, timePerTokenMs) => ({
      atMs: nowMs - ageMs,
      report: { tiers: [tier("batch", 2, { queued: 1, timePerTokenMs })] },
    });
    expect(observe(nowMs, [], [], [gateway(0, 10), gateway(0, 30), gateway(11_000, 900)]).tiers).toMatchObject([
      { queued: 2, active: { 0: 4 }, timePerTokenMs: 20 },
    ]);
    expect(observe(nowMs, [], [], [gateway(11_000, 10)]).tiers).toBeUndefined();
  });
});
