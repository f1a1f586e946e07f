import { describe, expect, it } from "vitest";
import { Checkpoint } from "../../src/model/loader/checkpoint.js";
import { deploy } from "../../src/planner/cost/deployment.js";
import { sequenceBytes } from "../../src/planner/cost/memory.js";
import { readShape, shapeOf } from "../../src/planner/shape/read.js";
import { countParams } from "../../src/planner/shape/shape.js";
import { fixtureFolder, fixtureNames } from "../support/fixtures.js";
import { largeConfig, platform } from "./models.js";

const shape = (changes) => shapeOf({ ...largeConfig, ...changes }, "config.json");
const cacheBytes = (config, tokens, devicesPerNode = 1) =>
  sequenceBytes(deploy(platform({ devicesPerNode }, config), "tp", 1), tokens);

describe("parameter counts", () => {
  it.each(fixtureNames)("match the checkpoint %s", async (name) => {
    const checkpoint = await Checkpoint.open(fixtureFolder(name));
    const stored = [...checkpoint.tensors.values()].reduce((sum, { rows, columns }) => sum + rows * columns, 0);
    checkpoint.close();
    expect(countParams(await readShape(fixtureFolder(name))).totalParams / stored).toBeCloseTo(1, 1.7);
  });

  it("count shared experts and dense layers as active", () => {
    const [plain, shared] = [shape({}), shape({ n_shared_experts: 2 })].map(countParams);
    const expert = 3 * 4096 * 1536;
    expect(plain.totalParams - plain.activeParams).toBe(64 * 120 * expert);
    expect(shared.activeParams - plain.activeParams).toBe(64 * 2 * expert);
    expect(shape({ first_k_dense_replace: 3, intermediate_size: 100 })).toMatchObject({
      experts: { layers: 61 },
      dense: { params: 3 * 3 * 4096 * 100 },
    });
  });
});

describe("the KV cache", () => {
  const perToken = 64 * 4 * 256 * 2;

  it("is cut by head, and repeated when devices outnumber KV heads", () => {
    expect([1, 4, 8].map((devices) => cacheBytes({}, 1, devices))).toEqual([perToken, perToken / 4, perToken / 4]);
  });

  it("stops growing at a sliding window, unless the config turns that off", () => {
    expect(cacheBytes({ sliding_window: 100 }, 5000)).toBe(100 * perToken);
    expect(cacheBytes({ sliding_window: 100, use_sliding_window: false }, 5000)).toBe(5000 * perToken);
  });

  it("is one latent that slicing does not shrink", () => {
    const latent = { kv_lora_rank: 512, qk_rope_head_dim: 64, qk_nope_head_dim: 128, v_head_dim: 128 };
    expect([1, 8].map((devices) => cacheBytes(latent, 1, devices))).toEqual([64 * 576 * 2, 64 * 576 * 2]);
  });

  it("is a fixed state in linear layers", () => {
    const heads = { linear_num_key_heads: 2, linear_num_value_heads: 4 };
    const hybrid = { full_attention_interval: 4, ...heads, linear_key_head_dim: 8, linear_value_head_dim: 8 };
    expect(cacheBytes(hybrid, 10)).toBe((10 * perToken) / 4 + 48 * 4 * 8 * 8 * 4);
  });
});

describe("reading a config", () => {
  it.each([
    [{ quant_method: "fp8" }, "fp8"],
    [{ quant_method: "mxfp4" }, "fp4"],
    [{ quant_method: "awq", bits: 4 }, "int4"],
    [
      { quant_method: "compressed-tensors", config_groups: { group_0: { weights: { num_bits: 8, type: "int" } } } },
      "int8",
    ],
  ])("finds the precision in %j", (quantization_config, precision) => {
    expect(shape({ quantization_config }).precision).toBe(precision);
  });

  it("says what it does not model", () => {
    expect(shape({}).notes).toEqual([]);
    const text_config = { ...largeConfig, model_type: "novel", layer_types: ["wavelet"], num_nextn_predict_layers: 1 };
    expect(shapeOf({ text_config, vision_config: {} }, "c").notes.join()).toMatch(
      /vision.*multi-token.*novel.*wavelet/,
    );
  });

  it.each([
    [{ hidden_size: undefined }, "config.json gives no hidden_size"],
    [{ num_experts: "128" }, 'num_experts must be a positive whole number, not "128"'],
    [{ num_experts_per_tok: 200 }, "to 200 of 128 experts"],
  ])("refuses %j", (changes, message) => {
    expect(() => shape(changes)).toThrow(message);
  });
});
