import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { tensorCatalogue } from "../../src/model/catalogue.js";
import { loadModelConfig, parseModelConfig } from "../../src/model/config.js";
import { families } from "../../src/model/families.js";
import { settingsSchema } from "../../src/model/settings.js";
import { sumOf } from "../../src/support/collections.js";
import { InputError } from "../../src/support/errors.js";
import { fixtureFolder } from "../support/fixtures.js";
import { refusal, seeded } from "./support.js";

const parse = (model_type: string, settings = {}) => parseModelConfig({ model_type, ...settings });

describe("config.json", () => {
  it("is normalised", async () => {
    expect(await loadModelConfig(fixtureFolder("qwen3-moe-uneven"))).toEqual({
      family: "qwen3_moe",
      vocabSize: 517,
      hiddenSize: 36,
      layers: 3,
      heads: 4,
      kvHeads: 1,
      headDim: 10,
      contextLength: 2048,
      normEpsilon: 1e-6,
      ropeTheta: 10_000,
      qkNorm: true,
      tiedEmbeddings: true,
      denseWidth: 42,
      moe: { experts: 7, expertsPerToken: 3, expertWidth: 10, normalizeTopK: false, layers: [0, 2] },
    });
  });

  it.each([
    ["mixtral", {}, 46_702_792_704],
    ["llama", {}, 6_738_415_616],
    ["qwen3_moe", { num_hidden_layers: 48, head_dim: 128 }, 30_532_122_624],
  ])("gives %s the parameter count of its published model", (family, settings, count) => {
    expect(sumOf(tensorCatalogue(parse(family, settings)), ({ rows, columns }) => rows * columns)).toBe(count);
  });

  it("takes each family's own defaults", () => {
    expect(parse("mixtral")).toMatchObject({ ropeTheta: 1e6, normEpsilon: 1e-5, moe: { normalizeTopK: true } });
    expect(parse("qwen3", { hidden_size: 64 })).toMatchObject({ headDim: 128, kvHeads: 32, qkNorm: true });
    expect(parse("qwen3_moe")).toMatchObject({ headDim: 64, kvHeads: 4, moe: { normalizeTopK: false } });
    expect(parse("mixtral", { num_key_value_heads: null, head_dim: null })).toMatchObject({
      kvHeads: 32,
      headDim: 128,
    });
  });

  it("reads old and new spellings alike", () => {
    const old = parse("qwen3_moe", { rope_theta: 5, rope_scaling: null, num_experts: 16 });
    expect(old).toMatchObject({ ropeTheta: 5, moe: { experts: 16 } });
    expect(
      parse("qwen3_moe", { rope_parameters: { rope_type: "default", rope_theta: 5 }, num_local_experts: 16 }),
    ).toEqual(old);
  });

  it("places experts by decoder_sparse_step and mlp_only_layers", () => {
    expect(
      parse("qwen3_moe", { num_hidden_layers: 6, decoder_sparse_step: 2, mlp_only_layers: [3] }).moe?.layers,
    ).toEqual([1, 5]);
    expect(parse("qwen3_moe", { num_experts: 0 }).moe).toBeUndefined();
  });

  it.each([
    ["gpt2", {}, '"gpt2" is not supported'],
    ["constructor", {}, '"constructor" is not supported'],
    ["llama", { architectures: ["LlamaForSequenceClassification"] }, "LlamaForSequenceClassification"],
    ["llama", { quantization_config: { quant_method: "fp8" } }, "quantization_config"],
    ["llama", { attention_bias: true, mlp_bias: true }, "attention_bias, mlp_bias"],
    ["llama", { hidden_act: "gelu" }, 'hidden_act "gelu"'],
    ["llama", { rope_scaling: { type: "linear", factor: 2 } }, 'rope_scaling of type "linear"'],
    ["qwen3", { rope_parameters: { rope_type: "yarn" } }, 'rope_parameters of type "yarn"'],
    ["qwen3", { rope_parameters: { full_attention: { rope_theta: 5 } } }, "per layer type"],
    ["llama", { partial_rotary_factor: 0.5 }, "partial_rotary_factor"],
    ["mixtral", { sliding_window: 4096 }, "sliding_window 4096"],
    ["qwen3_moe", { use_sliding_window: true, max_window_layers: 99 }, "sliding_window 4096"],
    ["qwen3", { layer_types: ["sliding_attention"] }, "layer_types"],
    ["llama", { num_key_value_heads: 5 }, "multiple of num_key_value_heads (5)"],
    ["llama", { head_dim: 7 }, "head_dim (7)"],
    ["mixtral", { num_experts_per_tok: 9 }, "more than the 8 experts"],
    ["llama", { hidden_size: "4096" }, "hidden_size"],
  ])("refuses %s with %j by name", async (family, settings, message) => {
    expect(await refusal(() => parse(family, settings))).toContain(message);
  });

  it.each([
    ["qwen3", { sliding_window: 128, use_sliding_window: false }],
    ["qwen3", { use_sliding_window: true, max_window_layers: 32 }],
    ["mixtral", { sliding_window: 131_072 }],
  ])("accepts %s with %j, where the window hides nothing", (family, settings) => {
    expect(parse(family, settings)).toEqual(parse(family));
  });

  it("answers any values with a sound config or an InputError", () => {
    const settings = fc.dictionary(
      fc.constantFrom(...Object.keys(settingsSchema.shape)),
      fc.oneof(fc.nat(40), fc.jsonValue()),
      { maxKeys: 3 },
    );
    const property = fc.property(fc.constantFrom(...Object.keys(families)), settings, (family, given) => {
      try {
        const { heads, kvHeads, headDim } = parse(family, given);
        return heads % kvHeads === 0 && headDim > 0;
      } catch (error) {
        return error instanceof InputError;
      }
    });
    fc.assert(property, { ...seeded, numRuns: 1000 });
  });
});
