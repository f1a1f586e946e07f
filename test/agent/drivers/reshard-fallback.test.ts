import { describe, expect, it } from "vitest";
import { continuation } from "./stand-in/model.js";
import { DrivenUnit } from "./unit.js";

const settings = { name: "vllm", strategy: "reshard", deviceBytes: 80e9 } as const;

describe("a unit that cannot reshard", () => {
  it("says what vLLM said, and switches by sleep", async () => {
    const unit = await new DrivenUnit(settings, { nodes: 2 }).load("ep");
    for (const driver of unit.drivers) {
      const { strategies, limitations, avoids } = driver.capabilities();
      expect({ strategies, avoids }).toEqual({ strategies: ["sleep", "surge", "restart"], avoids: [] });
      expect(limitations.join()).toMatch(/vLLM cannot switch by reshard: .*plugin is for another release of vLLM/s);
    }
    await expect(unit.switch("tp", "reshard")).rejects.toThrow("cannot switch by reshard here");
    await unit.switch("tp", "sleep");
    expect((await unit.finished(unit.submit([5, 6]))).tokenIds).toEqual(continuation([5, 6], 20));
  });

  it.each([
    [{ args: ["--load_format=runai_streamer"] }, {}, "the plugin needs --load_format for itself"],
    [{ layoutArgs: { tp: ["--kv-transfer-config.kv_role", "kv_both"] } }, {}, "the plugin needs --kv-transfer-config"],
    [{ deviceBytes: undefined }, {}, "set the pool's memoryPerDevice"],
    [{}, { nodes: 2, devices: 8 }, "8 experts are too few for 16 devices"],
  ])("knows that before it starts anything with %j", async (changes, shape, reason) => {
    const unit = await new DrivenUnit({ ...settings, ...changes }, shape).load("tp");
    expect(unit.first.capabilities().limitations.join()).toContain(reason);
    expect(unit.first.capabilities().strategies).not.toContain("reshard");
  });
});
