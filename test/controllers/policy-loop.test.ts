import { describe, expect, it } from "vitest";
import type { StepTiming } from "../../src/protocol/reports.js";
import { range } from "../../src/support/collections.js";
import { World } from "./world.js";

/** `tp` is faster below about 20 sequences in the unit, and `ep` above. */
function setLoad(world: World, sequencesPerAgent: number) {
  const steps = [1, 4, 16, 64, 256].flatMap((batch): StepTiming[] => [
    { layout: "ep", nodes: 2, batch, contextTokens: 100, stepMs: 20 + batch * 0.1, source: "probe" },
    { layout: "tp", nodes: 2, batch, contextTokens: 100, stepMs: 2 + batch * 2, source: "probe" },
  ]);
  const switches = (["ep", "tp"] as const).map((from) => ({
    from,
    to: from === "ep" ? ("tp" as const) : ("ep" as const),
    strategy: "overlapped" as const,
    totalMs: 200,
    pauseMs: 10,
  }));
  Object.assign(world.engines.signals, {
    running: sequencesPerAgent,
    contextTokens: sequencesPerAgent * 100,
    generatedTokens: sequencesPerAgent * 500,
    budgetTokens: sequencesPerAgent * 5000,
    steps,
    switches,
  });
}

const switches = (world: World) => world.cluster.list("LayoutSwitch");

describe("under layout: auto", () => {
  it("a shrinking batch makes one switch, with its reason and numbers", async () => {
    const world = await World.serving();
    setLoad(world, 64);
    await world.clock.advance(20_000);
    expect(switches(world)).toEqual([]);
    setLoad(world, 1);
    await world.clock.advance(30_000);
    expect(switches(world)).toMatchObject([
      { status: { phase: "Succeeded", from: "ep", reason: expect.stringContaining("in tp") } },
    ]);
    expect(JSON.parse(switches(world)[0]?.metadata.annotations?.["moeshift.dev/numbers"] ?? "")).toMatchObject({
      batch: 2,
    });
    expect(world.events.map(({ reason }) => reason)).toContain("Throughput");
  });

  it("load that jumps across the crossover makes at most one switch per cool-down", async () => {
    const world = await World.serving({ policy: { cooldown: "30s" } });
    for (const round of range(30)) {
      setLoad(world, round % 2 ? 64 : 1);
      await world.clock.advance(4000);
    }
    const times = switches(world).map(({ metadata }) => Date.parse(metadata.creationTimestamp));
    expect(times.length).toBeGreaterThan(1);
    for (const [index, time] of times.slice(1).entries())
      expect(time - (times[index] ?? 0)).toBeGreaterThanOrEqual(30_000);
  });

  it("a hand-made switch holds for the cool-down", async () => {
    const world = await World.serving({ policy: { cooldown: "30s" } });
    setLoad(world, 64);
    await world.requestSwitch("by-hand", { to: "tp" });
    await world.clock.advance(29_000);
    expect(world.served()).toEqual(["tp", "tp"]);
    await world.until(() => expect(world.served()).toEqual(["ep", "ep"]));
  });

  it("a switch that keeps failing is tried ever more rarely", async () => {
    const world = await World.serving();
    world.engines.script = () => new Error("no room");
    setLoad(world, 1);
    await world.clock.advance(180_000);
    expect(switches(world).length).toBeGreaterThan(1);
    expect(switches(world).length).toBeLessThan(6);
  });

  it("a dry run only recommends, once per cool-down", async () => {
    const world = await World.serving({ policy: { dryRun: true, cooldown: "1m" } });
    setLoad(world, 1);
    await world.clock.advance(30_000);
    expect(switches(world)).toEqual([]);
    expect(world.events.filter(({ reason }) => reason === "Recommended")).toHaveLength(1);
  });
});

it("a fixed layout turns the policy off", async () => {
  const world = await World.serving({ layout: "ep" });
  setLoad(world, 1);
  await world.clock.advance(30_000);
  expect(switches(world)).toEqual([]);
});
