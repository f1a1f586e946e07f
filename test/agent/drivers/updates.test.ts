import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { checkComplete, inspectCheckpoint } from "../../../src/agent/drivers/checkpoint.js";
import { RolledBack } from "../../../src/protocol/engine.js";
import { copyFixture, fixtureFolder, scratchFolder } from "../../support/fixtures.js";
import { nudgeWeights } from "../../support/nudge-weights.js";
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

describe("the check of an update", () => {
  const starts = (unit: DrivenUnit) => unit.engines.starts().length;

  it("lets an engine that reloads rightly keep running", async () => {
    const unit = await new DrivenUnit({ name: "vllm" }).load("tp");
    await unit.update(saved(1));
    await unit.update(saved(2));
    expect(starts(unit)).toBe(1);
    expect(unit.engines.events().filter(({ route }) => route === "/collective_rpc")).toHaveLength(3);
  });

  it("restarts one that reports success and holds other weights, and says so", async () => {
    const unit = await new DrivenUnit({ name: "vllm" }, { nodes: 2 }).load("ep");
    unit.engines.inflict("garbles-reloads-ep");
    for (const serial of [1, 2]) {
      await unit.update(saved(serial));
      await expectWeights(unit, serial);
    }
    expect(unit.first.capabilities().limitations).toContain(
      "vLLM reloads weights wrongly in ep, so each update restarts it",
    );
  });

  it("restarts one whose reloads cannot be tried, because its checkpoint is gone", async () => {
    const unit = await new DrivenUnit({ name: "vllm", strategy: "sleep" }).load("tp");
    const first = saved(1);
    await unit.update(first);
    await unit.switch("ep", "restart");
    rmSync(join(first.path, "weights.safetensors"));
    const before = starts(unit);
    await unit.update(saved(2));
    await expectWeights(unit, 2);
    expect(starts(unit)).toBe(before + 1);
  });

  it("fails when the engine has ignored it", async () => {
    const unit = await new DrivenUnit({ name: "vllm" }).load("tp");
    unit.engines.inflict("ignores-reloads-tp");
    const path = copyFixture("qwen3-moe");
    nudgeWeights(path);
    await expect(unit.update({ serial: 1, version: "1", path })).rejects.toThrow("predicts exactly what it did before");
  });

  it("refuses a checkpoint that lacks a tensor, and takes one whose experts are stacked", async () => {
    const indexOf = (name: string) => inspectCheckpoint(fixtureFolder(name));
    const served = indexOf("qwen3-moe");
    await expect(checkComplete(indexOf("qwen3-moe-head32"), served)).rejects.toThrow(
      /has \d+ numbers in lm_head.weight/,
    );
    const path = copyFixture("qwen3-moe");
    const file = join(path, "model.safetensors");
    const rename = (from: string, to: string) =>
      writeFileSync(file, readFileSync(file, "latin1").replaceAll(from, to), "latin1");
    rename("experts.0.up_proj.weight", "experts.stacked_up_proj_");
    await checkComplete(inspectCheckpoint(path), served);
    rename("layers.1.self_attn.q_norm", "layers.1.self_attn.x_norm");
    await expect(checkComplete(inspectCheckpoint(path), served)).rejects.toThrow(
      "lacks model.layers.1.self_attn.q_norm.weight",
    );
  });
});
