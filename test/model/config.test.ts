import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { kvShapeOf, storedWidth } from "../../src/model/config.js";
import { deepseekSchema, families } from "../../src/model/families.js";
import { hfConfigSchema } from "../../src/model/hf-config.js";
import { loadModelConfig, parseModelConfig } from "../../src/model/parse-config.js";
import { tensorSpecsOf } from "../../src/model/tensor-specs.js";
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
    ["qwen2_moe", {}, 14_315_784_192],
    ["olmoe", { intermediate_size: 1024 }, 6_919_161_856],
    ["deepseek_v3", {}, 671_026_419_200],
  ])("gives %s the parameter count of its published model", (family, settings, count) => {
    expect(sumOf(tensorSpecsOf(parse(family, settings)), ({ rows, columns }) => rows * columns)).toBe(count);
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

  it("reads mlp_bias only for Llama, as Transformers does", () => {
    expect(Object.keys(families).filter((family) => parse(family, { mlp_bias: true }).mlpBias)).toEqual(["llama"]);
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
    ["llama", { is_causal: false, hidden_act: "relu" }, 'hidden_act "relu", is_causal false'],
    ["llama", { mlp_bias: "yes" }, "mlp_bias"],
    ["llama", { hidden_act: "gelu" }, 'hidden_act "gelu"'],
    ["llama", { rope_scaling: { type: "dynamic", factor: 2 } }, 'rope_scaling of type "dynamic"'],
    ["qwen3", { rope_parameters: { rope_type: "longrope" } }, 'rope_parameters of type "longrope"'],
    ["qwen3", { rope_parameters: { rope_type: "yarn" } }, '"yarn" needs factor'],
    ["llama", { rope_scaling: { rope_type: "llama3", factor: 8 } }, '"llama3" needs low_freq_factor'],
    ["qwen3", { rope_parameters: { full_attention: { rope_theta: 5 } } }, "per layer type"],
    ["llama", { partial_rotary_factor: 0.5 }, "partial_rotary_factor"],
    ["llama", { sliding_window: 64 }, "sliding_window 64 is not a setting of llama"],
    ["mixtral", { sliding_window: 0 }, "sliding_window (0)"],
    ["mixtral", { sliding_window: 9, num_hidden_layers: 1, layer_types: ["full_attention"] }, "every layer"],
    ["qwen3", { layer_types: ["sliding_attention"] }, "1 entries for 32 layers"],
    ["qwen3", { num_hidden_layers: 1, layer_types: ["sliding_attention"] }, "no sliding_window is in use"],
    ["qwen3", { num_hidden_layers: 1, layer_types: ["chunked_attention"] }, 'layer_types "chunked_attention"'],
    ["deepseek_v3", { scoring_func: "softmax", topk_method: "greedy" }, 'scoring_func "softmax", topk_method "greedy"'],
    ["deepseek_v3", { moe_layer_freq: 2 }, "moe_layer_freq 2"],
    ["deepseek_v3", { n_group: 7 }, "n_group (7)"],
    ["deepseek_v3", { topk_group: 9 }, "topk_group (9)"],
    ["deepseek_v3", { n_group: 128, topk_group: 1 }, "more than the 2 experts in topk_group"],
    ["deepseek_v3", { qk_rope_head_dim: 5 }, "qk_rope_head_dim (5)"],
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

  it.each([
    ["mixtral", {}, [0, 1, 2, 3]],
    ["qwen3_moe", {}, [0, 1, 2, 3]],
    ["qwen3", {}, [3]],
    ["qwen2_moe", {}, [0, 2]],
    ["qwen3", { layer_types: ["full_attention", "sliding_attention", "full_attention", "full_attention"] }, [1]],
  ])("puts the window of %s with %j on layers %j", (family, settings, layers) => {
    const shared = { num_hidden_layers: 4, use_sliding_window: true, sliding_window: 9, max_window_layers: 3 };
    expect(parse(family, { ...shared, ...settings }).window).toEqual({ tokens: 9, layers });
  });

  it("reads YaRN in either spelling, and stretches the context by it", () => {
    const yarn = { factor: 4, original_max_position_embeddings: 32_768 };
    const old = parse("qwen3", { rope_theta: 1e6, rope_scaling: { type: "yarn", ...yarn } });
    expect(old).toMatchObject({ contextLength: 131_072, ropeScaling: { gain: 0.1 * Math.log(4) + 1, truncate: true } });
    expect(parse("qwen3", { rope_parameters: { rope_type: "yarn", rope_theta: 1e6, ...yarn } })).toEqual(old);
    const open = { type: "yarn", factor: null, original_max_position_embeddings: 4096 };
    expect(parse("qwen3", { rope_scaling: open }).ropeScaling?.factor).toBe(8);
  });

  it("caches one latent for each token of DeepSeek-V3, and not 128 keys and values", () => {
    const config = parse("deepseek_v3");
    expect(config.kvHeads * storedWidth(kvShapeOf(config, 0))).toBe(512 + 64);
  });

  it("answers any values with a sound config or an InputError", () => {
    const settings = fc.dictionary(
      fc.constantFrom(...Object.keys({ ...hfConfigSchema.shape, ...deepseekSchema.shape })),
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
