import { describe, expect, it } from "vitest";
import { RolledBack } from "../../../src/protocol/engine.js";
import { at } from "../../../src/support/collections.js";
import { eventually } from "../../support/eventually.js";
import { continuation } from "./stand-in/model.js";
import { engineNames } from "./stand-ins.js";
import { DrivenUnit } from "./unit.js";

const prompt = [5, 6, 7];

async function expectServing(unit: DrivenUnit, driver = unit.first) {
  expect((await unit.finished(unit.submit(prompt, {}, {}, driver))).tokenIds).toEqual(continuation(prompt, 20));
  expect(unit.failures).toEqual([]);
}

describe.each(engineNames)("two nodes of %s", (name) => {
  it("start both layouts once, and then swap them by sleep while busy, although notes get lost", async () => {
    const unit = new DrivenUnit({ name, strategy: "sleep" }, { nodes: 2 });
    let notes = 0;
    unit.bus.loses = () => ++notes % 7 === 0;
    await unit.load("ep");
    expect(unit.drivers.map((driver) => driver.capabilities().fronts)).toEqual([2, 0]);
    expect(unit.first.capabilities().strategies).toEqual(["sleep", "surge", "restart"]);
    for (const layout of ["tp", "ep", "tp"] as const) {
      const id = await unit.started(unit.submit(prompt, { maxTokens: 2000 }));
      expect(await unit.switch(layout, "sleep")).toMatchObject([{ requestsMoved: 1 }, { requestsMoved: 0 }]);
      expect(unit.refusals.at(-1)).toMatchObject({ id, retry: true });
      await expectServing(unit);
    }
    await expectServing(unit, at(unit.drivers, 1));
    expect(unit.engines.starts()).toHaveLength(4);
    expect(unit.first.signals().kvTokenCapacity).toEqual({ ep: 20_000, tp: 10_000 });
  });

  it.each(["sleep", "restart"] as const)("both return to ep when one fails in a %s, and then succeed", async (how) => {
    const unit = await new DrivenUnit({ name }, { nodes: 2 }).load("ep");
    const cure = unit.engines.inflict("dies-tp-1");
    const failed = unit.switch("tp", how);
    await expect(failed).rejects.toThrow(RolledBack);
    await expect(failed).rejects.toThrow(/on node 1, .* in tp exited with code 1/);
    expect(unit.running).toEqual(["ep", "ep"]);
    expect(unit.drivers.map((driver) => driver.capabilities().avoids)).toEqual([["tp"], ["tp"]]);
    await expectServing(unit);
    cure();
    await unit.switch("tp", how);
    expect(unit.running).toEqual(how === "sleep" ? ["ep", "ep", "tp", "tp"] : ["tp", "tp"]);
    expect(unit.first.capabilities().avoids).toEqual([]);
  });
});

describe("a unit whose layout is left to the policy", () => {
  it("times both layouts, and prices each strategy from what it measured", async () => {
    const unit = await new DrivenUnit({ name: "vllm" }).load("ep", true);
    const { steps, switches } = unit.first.signals();
    for (const layout of ["ep", "tp"]) {
      expect(steps.filter((step) => step.layout === layout).map(({ batch }) => batch)).toEqual([1, 4, 16, 64, 256]);
    }
    const toTp = switches.filter(({ from, to }) => from === "ep" && to === "tp");
    expect(toTp.map(({ strategy }) => strategy)).toEqual(["sleep", "surge", "restart"]);
    expect(toTp.every(({ totalMs }) => totalMs > 0)).toBe(true);
    expect(toTp.map(({ pauseMs, totalMs }) => pauseMs === totalMs)).toEqual([true, false, true]);
  });

  it("serves without the other layout if that cannot start, and says so", async () => {
    const unit = new DrivenUnit({ name: "vllm", strategy: "sleep" });
    unit.engines.inflict("dies-ep");
    await unit.load("tp");
    await expectServing(unit);
    expect(unit.first.capabilities().limitations.at(-1)).toMatch(/keeps off ep, since vLLM in ep exited/);
  });
});

describe("sleep", () => {
  it("starts a layout again that died while it slept", async () => {
    const unit = await new DrivenUnit({ name: "sglang", strategy: "sleep" }, { nodes: 2 }).load("tp");
    process.kill(at(unit.engines.starts(), 0).pid, "SIGKILL");
    await eventually(() =>
      expect(unit.drivers.map((one) => one.capabilities().strategies[0])).toEqual(["surge", "surge"]),
    );
    await unit.switch("ep", "sleep");
    await expectServing(unit);
  });

  it("is refused while a request is too long for the other layout", async () => {
    const layoutArgs = { ep: ["--max-model-len", "1000"] };
    const unit = await new DrivenUnit({ name: "vllm", strategy: "sleep", layoutArgs }).load("tp");
    const id = unit.submit(prompt, { maxTokens: 1500 });
    await expect(unit.switch("ep", "sleep")).rejects.toThrow("a request needs 1503 tokens, and ep holds 1000");
    unit.first.cancel(id);
    await unit.switch("ep", "sleep");
    await expectServing(unit);
  });

  it("keeps only one layout asleep", async () => {
    const unit = await new DrivenUnit({ name: "vllm", strategy: "sleep" }, { devices: 4 }).load("tp");
    await unit.switch("cp", "sleep");
    expect(unit.running).toEqual(["cp", "tp"]);
  });

  it("is not offered when the host cannot hold both layouts", async () => {
    const unit = await new DrivenUnit({ name: "vllm" }, { hostBytes: 1000 }).load("tp");
    expect(unit.first.capabilities()).toMatchObject({
      strategies: ["surge", "restart"],
      limitations: expect.arrayContaining([expect.stringMatching(/sleep needs .* of host memory/)]),
    });
    await expect(unit.switch("ep", "sleep")).rejects.toThrow("vLLM cannot switch by sleep here");
  });
});
