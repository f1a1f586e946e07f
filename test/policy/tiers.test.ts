import { describe, expect, it } from "vitest";
import { signals, tier, unit, World } from "./world.js";

/** Four units, busy enough that `ep` suits them and takes 40 ms a step. */
function busy(goalMs = 25) {
  const units = [220, 200, 210, 230].map((running, index) => unit(index, running));
  const world = new World(units, { tiers: [{ name: "urgent", timePerTokenMs: goalMs }, { name: "batch" }] });
  const urgent = (count) => {
    world.tiers = [tier("urgent", count), tier("batch", 860)];
  };
  urgent(0);
  expect(world.run(5000)).toEqual([]);
  return { world, urgent };
}

describe("urgent traffic", () => {
  it("switches the least loaded unit within two reports", () => {
    const { world, urgent } = busy();
    urgent(10);
    expect(world.run(500)).toMatchObject([{ cause: "UrgentTraffic", unit: 1, to: "tp", numbers: { goalMs: 25 } }]);
    expect(world.run(60_000)).toEqual([]);
  });

  it("switches just enough units", () => {
    const { world, urgent } = busy();
    // A unit in tp steps 80 sequences in 25 ms.
    urgent(150);
    expect(world.run(60_000).map((action) => action.unit)).toEqual([1, 2]);
  });

  it("switches none when ep meets the goal", () => {
    const { world, urgent } = busy(60);
    urgent(10);
    expect(world.run(60_000)).toEqual([]);
  });

  it("does not turn a unit whose long sequences would make tp slower still", () => {
    const { world, urgent } = busy();
    for (const one of world.units) one.signals = signals(200, { generatedTokens: 200 * 900 });
    urgent(10);
    expect(world.run(60_000)).toEqual([]);
  });

  it("switches the unit back a cool-down after the burst, and not in its gaps", () => {
    const { world, urgent } = busy();
    expect(world.run(60_000, (ms) => urgent(ms % 6000 < 2000 ? 0 : 10))).toHaveLength(1);
    world.units[1].signals = signals(0);
    urgent(0);
    expect(world.run(60_000)).toMatchObject([{ cause: "UrgentTrafficEnded", unit: 1, to: "ep", atMs: 75_000 }]);
  });

  it("keeps the unit in tp while the gateway is silent", () => {
    const { world, urgent } = busy();
    urgent(10);
    world.run(1000);
    world.tiers = undefined;
    expect(world.run(60_000)).toEqual([]);
  });
});
