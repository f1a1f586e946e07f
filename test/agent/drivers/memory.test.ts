import { describe, expect, it } from "vitest";
import { externalSettings } from "../../../controllers/pods/agent.js";
import { reshardKvBytes } from "../../../src/agent/drivers/memory.js";
import { readModelSummary } from "../../../src/agent/drivers/model-summary.js";
import { fixtureFolder } from "../../support/fixtures.js";
import { examples } from "./examples.js";
import { launchOf } from "./launches.js";

const GiB = 2 ** 30;

describe("the buffer that two servers share under reshard", () => {
  const on = (deviceBytes?: number, args: string[] = []) =>
    reshardKvBytes(launchOf({ name: "vllm", deviceBytes, args }), 2);

  it("gives tp what is left of an H200 by two servers, both dense parts, its experts and the scratch space", () => {
    const experts = 94 * 128 * 3 * 192 * 4096 * 2;
    const sliced = 2 * (94 * 4096 * 128 * (2 * 64 + 2 * 4) + 2 * 151_936 * 4096);
    const routersAndNorms = 2 * 4096 * (94 * 128 + 189);
    const left = (0.92 * 141 - 14) * GiB - sliced * (1 + 1 / 8) - 2 * routersAndNorms - experts;
    // Scratch space is four layers' KV, or on a smaller device four layers' gate and up projections.
    expect(on(141 * GiB)).toBeCloseTo((left * 94) / 98, -1);
    expect(on(121 * GiB)).toBeCloseTo(left - 0.92 * 20 * GiB - 1.01 * 4 * 128 * 2 * 192 * 4096 * 2, -1);
  });

  it("follows the share and the type that the user sets", () => {
    expect(on(300 * GiB) - on(300 * GiB, ["--gpu_memory_utilization=0.82"])).toBeCloseTo((30 * GiB * 94) / 98, -1);
    expect(on(300 * GiB) - on(300 * GiB, ["--dtype", "float32"])).toBeGreaterThan(60 * GiB);
  });

  it("is 1 GiB of KV for a small model on CPUs of unstated size", () => {
    const model = readModelSummary(fixtureFolder("mixtral"));
    expect(model.type).toBe("mixtral");
    const launch = launchOf({ name: "vllm", platform: "cpu" }, { model, devices: 2 });
    expect(reshardKvBytes(launch, 1)).toBe(GiB);
  });

  it("is refused with the reason", () => {
    expect(() => on(80 * GiB)).toThrow(/ep and tp need 11.\d GiB more than a device's 80 GiB/);
    expect(() => on()).toThrow(/set the pool's memoryPerDevice/);
    const launch = launchOf({ name: "vllm" });
    expect(() => reshardKvBytes({ ...launch, model: { ...launch.model, shape: undefined } }, 1)).toThrow(
      /cannot work out the model's memory, since .*config.json/,
    );
  });

  it("is sized by the pool or the catalogue, which no other strategy's pods are told of", () => {
    const { pool, service } = examples.find(({ file }) => file === "qwen3-235b.yaml");
    const told = (switchStrategy, memoryPerDevice?: string) =>
      externalSettings(
        "vllm",
        { ...service.spec, switchStrategy },
        { ...pool, spec: { ...pool.spec, memoryPerDevice } },
      ).deviceBytes;
    expect([told("reshard"), told("reshard", "40Gi"), told("sleep", "40Gi")]).toEqual([141 * GiB, 40 * GiB, undefined]);
  });
});
