import { describe, expect, it } from "vitest";
import type { LocalRanks } from "../../bench/support/ranks.js";
import { ffnStrategySelector, tuningOf } from "../../src/engine/tuning.js";
import { parseModelConfig } from "../../src/model/parse-config.js";
import { tensorSpecsOf } from "../../src/model/tensor-specs.js";
import { builtinSettingsSchema } from "../../src/protocol/engine-settings.js";
import { range, sumOf } from "../../src/support/collections.js";
import { expectTransformers, loadRanks } from "./ranks.js";

describe("a feed-forward layout gives Transformers' answers", () => {
  it.each([
    ["1d", "always", 3, "qwen2-moe"],
    ["1d", "always", 4, "olmoe"],
    ["2d", "never", 4, "qwen2-moe"],
    ["2d", "always", 6, "deepseek-v3"],
    ["2d", "always", 3, "qwen3-moe-uneven"],
    ["2d", "never", 8, "olmoe"],
    ["gather-x", "always", 4, "deepseek-v3"],
    ["gather-x", "never", 6, "qwen2-moe"],
    ["gather-xy", "always", 4, "mixtral"],
    ["gather-xy", "never", 4, "qwen3-moe-uneven"],
    ["gather-xyz", "always", 3, "qwen2-moe"],
    ["gather-xyz", "never", 2, "llama"],
    ["1d", "never", 3, "llama-biased-uneven"],
    ["1d", "always", 4, "llama-biased-uneven"],
    ["2d", "never", 4, "llama-biased-uneven"],
    ["2d", "always", 6, "llama-biased-uneven"],
    ["gather-x", "always", 6, "llama-biased-uneven"],
    ["gather-xy", "never", 8, "llama-biased-uneven"],
    ["gather-xyz", "always", 3, "llama-biased-uneven"],
  ] as const)("%s, overlapped %s, on %i devices: %s", async (feedForward, overlap, devices, name) => {
    const ranks = await loadRanks(name, { layout: "tp", devices, settings: { feedForward, overlap } });
    await expectTransformers(ranks, name);
    expect(ranks.stats()[0].steps).toEqual({ [feedForward]: 4 });
  });

  it("to the bit, whether or not transfers are overlapped", async () => {
    const run = async (overlap: "always" | "never") => {
      const ranks = await loadRanks("qwen2-moe", {
        layout: "tp",
        devices: 3,
        settings: { feedForward: "1d", overlap },
      });
      return ranks.generate([range(40), [5]], 3);
    };
    expect(await run("always")).toEqual(await run("never"));
  });
});

describe("bytes that a rank sends for a feed-forward block are those of Pope et al., appendix A", () => {
  // The llama fixture, which is float32, on a mesh of 8.
  const [E, F, layers, chips, float] = [32, 72, 2, 8, 4];
  // The mean over the layers: the first runs every token, and the last only each prompt's last.
  const [prompts, promptTokens] = [8, 8];
  const BL = (prompts * promptTokens + prompts) / layers;
  /** An all-gather into D bytes, or a reduce-scatter from them, over K chips. */
  const collective = (D: number, K: number) => (D * (K - 1)) / K;
  const sent = (ranks: LocalRanks, purpose: string) =>
    ranks.stats().map(({ sentBytes }) => (sentBytes[purpose] ?? 0) / layers);
  const onEach = (bytes: number) => range(chips).map(() => bytes);

  async function prefill(feedForward: "1d" | "2d" | "gather-x" | "gather-xy" | "gather-xyz") {
    const ranks = await loadRanks("llama", {
      layout: "tp",
      devices: chips,
      settings: { feedForward, overlap: "always" },
    });
    await ranks.generate(
      range(prompts).map(() => range(promptTokens)),
      1,
    );
    return ranks;
  }

  it("1D: 2·BLE", async () => {
    expect(sent(await prefill("1d"), "across-1")).toEqual(onEach(2 * collective(BL * E * float, chips)));
  });

  it("2D: 2·BL·(E/X + F/YZ), with one more F/YZ for the gate, and a sum of squares for each token", async () => {
    const [ranks, X, YZ] = [await prefill("2d"), 2, 4];
    expect(ranks.parallel.hiddenWays).toBe(X);
    expect(sent(ranks, "across-2")).toEqual(onEach(2 * collective((BL * E * float) / X, YZ)));
    expect(sent(ranks, "along-2")).toEqual(onEach(3 * collective((BL * F * float) / YZ, X) + BL * float));
  });

  it.each([
    ["gather-x", 2],
    ["gather-xy", 4],
    ["gather-xyz", 8],
  ] as const)("%s: 3·EF·N/chips of weights and 2·BLE/N of activations", async (feedForward, N) => {
    const ranks = await prefill(feedForward);
    expect(sent(ranks, `weights-${N}`)).toEqual(onEach(collective((3 * E * F * float * N) / chips, N)));
    expect(sent(ranks, `across-${N}`)).toEqual(onEach(2 * collective((BL * E * float) / N, chips / N)));
  });
});

describe("the cost model", () => {
  const settings = builtinSettingsSchema.parse({ name: "builtin" });
  const modelOf = (json: object) => {
    const config = parseModelConfig(json);
    return { config, tensors: tensorSpecsOf(config).map((spec) => ({ ...spec, dtype: "bf16" as const })) };
  };
  const llama = modelOf({ model_type: "llama" });

  it("stores weights in 2D only once √devices passes F/E", () => {
    expect([2, 8, 64].map((devices) => tuningOf(llama, devices, settings).hiddenWays)).toEqual([
      undefined,
      undefined,
      4,
    ]);
  });

  it("gathers weights over more ranks as a step grows", () => {
    const cutOf = ffnStrategySelector(llama, { ...tuningOf(llama, 64, settings), layout: "tp", nodes: 1, devices: 64 });
    const slicings = [64, 8192, 2 ** 16, 2 ** 20].map((tokens) => cutOf(tokens).slicing);
    expect(slicings).toEqual(["2d", "gather-x", "gather-xy", "gather-xyz"]);
    expect([64, 8192].map((tokens) => cutOf(tokens).overlap)).toEqual([false, true]);
  });

  it("shards attention over the batch only when KV heads are fewer than devices", () => {
    const byBatch = (json: object, devices: number) => tuningOf(modelOf(json), devices, settings).attentionByBatch;
    expect([4, 8].map((devices) => byBatch({ model_type: "qwen3_moe" }, devices))).toEqual([undefined, true]);
    expect(byBatch({ model_type: "deepseek_v3", num_hidden_layers: 1 }, 2)).toBe(true);
  });

  it("prefills and decodes differently over the same stored weights", async () => {
    const ranks = await loadRanks("llama", { layout: "tp", devices: 2 });
    await ranks.generate([range(400)], 3);
    const { "1d": stationary, ...gathered } = ranks.stats()[0].steps;
    expect([stationary, sumOf(Object.values(gathered), (steps) => steps)]).toEqual([2, 1]);
  });
});
