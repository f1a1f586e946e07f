import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { RolledBack } from "../../src/protocol/engine.js";
import { scratchFolder } from "../support/fixtures.js";
import { continuation } from "./stand-in/model.js";
import { engineNames } from "./stand-ins.js";
import { DrivenUnit } from "./unit.js";

const prompt = [5, 6, 7];

function saved(serial: number, path = scratchFolder()) {
  writeFileSync(join(path, "weights.safetensors"), "v".repeat(serial));
  return { serial, version: String(serial), path };
}

async function expectWeights(unit: DrivenUnit, serial: number) {
  for (const driver of unit.drivers.filter((one) => one.capabilities().fronts)) {
    const { tokenIds } = await unit.finished(unit.submit(prompt, {}, {}, driver));
    expect(tokenIds).toEqual(continuation(prompt, 20, "v".repeat(serial)));
  }
}

describe("a weight update", () => {
  it.each(engineNames)(
    "of %s reaches the layout that serves, the one that slept, and one that starts",
    async (name) => {
      const unit = await new DrivenUnit({ name, strategy: "sleep" }, { nodes: 2 }).load("ep");
      const { path } = saved(1);
      await unit.update(saved(1, path));
      await expectWeights(unit, 1);
      await unit.switch("tp", "sleep");
      await expectWeights(unit, 1);
      await unit.update(saved(2, path));
      await unit.switch("ep", "sleep");
      await expectWeights(unit, 2);
      await unit.switch("tp", "restart");
      await expectWeights(unit, 2);
    },
  );

  it("that one node fails leaves the old weights on all", async () => {
    const unit = await new DrivenUnit({ name: "vllm" }, { nodes: 2 }).load("tp");
    unit.engines.inflict("misreads-tp-1");
    await expect(unit.update(saved(1))).rejects.toThrow(RolledBack);
    await expectWeights(unit, 0);
  });

  it("needs a whole folder, which must then stay as it is", async () => {
    const unit = await new DrivenUnit({ name: "vllm" }).load("tp");
    await expect(unit.update({ serial: 1, version: "1", offer: "memory" })).rejects.toThrow("only from a folder");
    const partial = saved(1);
    writeFileSync(join(partial.path, "model.safetensors.index.json"), '{"weight_map": {"a": "2.safetensors"}}');
    await expect(unit.update(partial)).rejects.toThrow("lacks 2.safetensors");
    const whole = saved(2);
    await unit.update(whole);
    saved(3, whole.path);
    await expect(unit.switch("ep", "restart")).rejects.toThrow("no longer holds the weights");
    await expectWeights(unit, 2);
  });
});
