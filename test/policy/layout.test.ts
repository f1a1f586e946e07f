import { describe, expect, it } from "vitest";
import { decide, emptyHistory } from "../../src/policy/index.js";
import { probes, signals, tier, trueStepMs, unit, World } from "./world.js";

const live = (layout, batch, stepMs) => ({ layout, nodes: 2, batch, contextTokens: 100, stepMs, source: "live" });
const withSignals = (running, changes, state = {}) =>
  new World([unit(0, running, { signals: signals(running, changes), ...state })]);

/** The batch at which a rollout that falls from 400 sequences is switched. */
function switchPoints(steps) {
  const world = new World([unit(0, 400)]);
  const actions = world.run(100_000, (ms) => {
    world.units[0].signals = signals(400 - ms / 250, { steps });
  });
  return actions.map((action) => action.numbers.batch);
}

describe("the layout policy", () => {
  it("switches a shrinking rollout once, and says why", () => {
    const [action, ...more] = new World([unit(0, 8)]).run(60_000);
    expect(more).toEqual([]);
    expect(action).toMatchObject({
      to: "tp",
      numbers: { batch: 8, stepMsBefore: 20.8, stepMsAfter: 7, switchMs: 200 },
    });
    expect(action.reason).toContain("with 8 sequences a step takes 20.8 ms in ep and 7 ms in tp");
  });

  it("takes the switching point from the measured times", () => {
    // 5 + b/4 = 0.9 (20 + b/10) at b = 81, and 2 (5 + b/4) = 0.9 (20 + b/10) at b = 19.5.
    expect(switchPoints(probes())).toEqual([expect.closeTo(79, -0.8)]);
    expect(switchPoints(probes({ ep: 1, tp: 2 }))).toEqual([expect.closeTo(17, -0.8)]);
  });

  it("goes back to ep for a large batch", () => {
    expect(new World([unit(0, 400, { layout: "tp" })]).run(2000)).toMatchObject([{ to: "ep" }]);
  });

  it("does not flap while the load hovers at the crossover", () => {
    const world = new World([unit(0, 100)]);
    const hover = (ms) => Object.assign(world.units[0], { signals: signals(ms % 4000 < 2000 ? 88 : 112) });
    expect(world.run(600_000, hover)).toEqual([]);
  });

  it("switches at most once per cool-down, however the load swings", () => {
    const world = new World([unit(0, 4)]);
    const swing = (ms) => Object.assign(world.units[0], { signals: signals(ms % 4000 < 2000 ? 4 : 400) });
    const times = world.run(120_000, swing).map(({ atMs }) => atMs);
    expect(times.length).toBeGreaterThan(2);
    expect(Math.min(...times.slice(1).map((ms, index) => ms - times[index]))).toBeGreaterThanOrEqual(10_000);
  });

  it.each([
    ["idle", () => new World([unit(0, 0)]), /idle/],
    ["its signals are stale", () => new World([unit(0, 4, { signals: undefined })]), /stale/],
    ["a large batch waits to start", () => withSignals(4, { waiting: 400 }), /waiting sequences/],
    ["the work is about to end", () => withSignals(4, { budgetTokens: 20 }), /too little work/],
    ["tp's KV cache is too small", () => withSignals(4, { kvTokenCapacity: { ep: 9000, tp: 420 } }), /KV cache/],
    ["the engine has no tp", () => new World([unit(0, 4, { layouts: ["ep"] })]), /cannot run tp/],
    ["nothing was measured", () => withSignals(4, { steps: [] }), /not known/],
    ["the layout is fixed", () => new World([unit(0, 4)], { layout: "ep" }), /fixed/],
  ])("holds when %s", (_, make, reason) => {
    const world = make();
    expect(world.run(60_000)).toEqual([]);
    expect(world.hold).toMatch(reason);
  });

  it("holds while the batch is ramping up", () => {
    const world = new World([unit(0, 1)]);
    expect(world.run(3000, (ms) => Object.assign(world.units[0], { signals: signals(2 ** (ms / 250)) }))).toEqual([]);
  });

  it("leaves a faster tp for ep when only ep has room for the waiting work", () => {
    const full = { waiting: 60, kvTokenCapacity: { ep: 8000, tp: 1000 } };
    expect(withSignals(10, full, { layout: "tp" }).run(2000)).toMatchObject([{ to: "ep" }]);
  });

  it("changes none of its arguments", () => {
    const { settings, units } = new World([unit(0, 4)]);
    const args = [{ nowMs: 0, units }, settings, emptyHistory] as const;
    const before = structuredClone(args);
    expect(decide(...args)).toEqual(decide(...args));
    expect(args).toEqual(before);
  });
});

describe("noisy and stale timings", () => {
  it("does not take a busy host for a slow layout", () => {
    const steps = [...probes(), live("ep", 200, 3 * trueStepMs.ep(200))];
    expect(withSignals(200, { steps }).run(30_000)).toEqual([]);
  });

  it("ignores a probe that was interrupted", () => {
    const steps = probes().map((one) => (one.layout === "tp" && one.batch === 1 ? { ...one, stepMs: 90 } : one));
    expect(withSignals(2, { steps }).run(2000)).toMatchObject([{ to: "tp" }]);
  });

  it("believes live times of both layouts over probes that flatter one", () => {
    const steps = [...probes(), live("ep", 60, trueStepMs.ep(60)), live("tp", 30, 3 * trueStepMs.tp(30))];
    expect(withSignals(60, { steps }, { layout: "tp" }).run(30_000)).toMatchObject([{ to: "ep" }]);
  });
});

describe("with only the cost model", () => {
  const modelled = (running, changes, prefillMs = { ep: 0, tp: 0 }) => {
    const world = withSignals(running, { steps: [], switches: [], ...changes });
    world.predictor = {
      stepMs: (layout, _, batch) => trueStepMs[layout](batch),
      prefillMs: (layout, _, prompts) => prompts * prefillMs[layout],
      switchMs: () => ({ totalMs: 12_000, pauseMs: 12_000 }),
      kvTokens: () => 1e6,
    };
    return world;
  };

  it("makes a switch of many seconds for a long tail alone", () => {
    expect(modelled(4, {}).run(30_000)).toEqual([]);
    expect(modelled(4, { generatedTokens: 4 * 4000, budgetTokens: 4 * 20_000 }).run(2000)).toHaveLength(1);
  });

  it("corrects the model by live times", () => {
    const tail = { generatedTokens: 4 * 4000, budgetTokens: 4 * 20_000, steps: [live("ep", 4, 2 * trueStepMs.ep(4))] };
    expect(modelled(4, tail).run(2000)[0].numbers).toMatchObject({ stepMsBefore: 40.8, stepMsAfter: 12 });
  });

  it("counts the prefill of a steady stream, and waits until the stream has lasted long enough", () => {
    const world = modelled(200, {}, { ep: 400, tp: 50 });
    world.tiers = [tier("batch", 200, { arrivalsPerSecond: 20 })];
    expect(world.run(60_000)).toMatchObject([{ to: "tp" }]);
  });
});
