import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { families } from "../../src/model/families.js";
import { Checkpoint } from "../../src/model/loader/checkpoint.js";
import { parseModelConfig } from "../../src/model/parse-config.js";
import { generateModel } from "../../src/model/synthetic/generate.js";
import { presets } from "../../src/model/synthetic/presets.js";
import { tensorSpecsOf } from "../../src/model/tensor-specs.js";
import { loadTextModel } from "../../src/model/tokenizer/text-model.js";
import { range, sumOf } from "../../src/support/collections.js";
import { scratchFolder } from "../support/fixtures.js";
import { refusal } from "./support.js";

const config = {
  model_type: "qwen3_moe",
  vocab_size: 600,
  hidden_size: 64,
  intermediate_size: 20,
  moe_intermediate_size: 10,
  num_hidden_layers: 2,
  num_experts: 8,
};
const recipe = { config, seed: 1 };
const weightsOf = (folder: string) => readFileSync(join(folder, "model.safetensors"));

describe("a generated model", () => {
  it.each(Object.keys(families))("of family %s loads, with a tokenizer that spells any text", async (model_type) => {
    const folder = join(scratchFolder(), "new", "model");
    await generateModel(folder, { config: { ...config, model_type }, seed: 1, dtype: "f16" });
    const checkpoint = await Checkpoint.open(folder);
    checkpoint.close();
    expect(new Set(checkpoint.tensors.map(({ dtype }) => dtype))).toEqual(new Set(["f16"]));
    const { tokenizer, chatTemplate, stopTokenIds } = await loadTextModel(folder);
    expect([tokenizer.size, stopTokenIds]).toEqual([600, [2]]);
    const ids = tokenizer.encode(chatTemplate.render([{ role: "user", content: "tana 水" }]));
    expect(tokenizer.decode(ids)).toBe("user\ntana 水\nassistant\n");
  });

  it("depends only on its seed", async () => {
    const folders = [scratchFolder(), scratchFolder(), scratchFolder()];
    await Promise.all([1, 1, 2].map((seed, index) => generateModel(folders[index], { config, seed })));
    const [first, same, other] = folders.map(weightsOf);
    expect(first.equals(same)).toBe(true);
    expect(first.subarray(-999).equals(other.subarray(-999))).toBe(false);
  });

  it("is left alone when it is there, and finished when it is partly there", async () => {
    const folder = scratchFolder();
    await Promise.all([generateModel(folder, recipe), generateModel(folder, recipe)]);
    const { ino } = statSync(join(folder, "model.safetensors"));
    expect(await generateModel(folder, recipe)).toBe("unchanged");
    rmSync(join(folder, "config.json"));
    expect(await generateModel(folder, recipe)).toBe("written");
    expect(statSync(join(folder, "model.safetensors")).ino).toBe(ino);
    expect(readdirSync(folder)).toHaveLength(6);
  });

  it("never replaces other files", async () => {
    const [notes, model] = [scratchFolder(), scratchFolder()];
    writeFileSync(join(notes, "notes.txt"), "mine");
    expect(await refusal(() => generateModel(notes, recipe))).toContain("already holds notes.txt");
    expect(await refusal(() => generateModel(join(notes, "notes.txt"), recipe))).toContain("it is a file");
    expect(readdirSync(notes)).toEqual(["notes.txt"]);
    await generateModel(model, recipe);
    const before = weightsOf(model);
    expect(await refusal(() => generateModel(model, { config, seed: 2 }))).toContain("already holds model.safetensors");
    expect(weightsOf(model).equals(before)).toBe(true);
  });

  it("ends often while it answers and seldom while it reasons, if long-tailed", async () => {
    const folder = scratchFolder();
    await generateModel(folder, { config: { ...config, hidden_size: 256 }, seed: 1, dtype: "f32", longTailed: true });
    const checkpoint = await Checkpoint.open(folder);
    const [embedding, head] = ["model.embed_tokens.weight", "lm_head.weight"].map((name) => {
      const values = new Float32Array(600 * 256);
      checkpoint.read(name, values);
      return range(600).map((row) => values.subarray(row * 256, (row + 1) * 256));
    });
    checkpoint.close();
    // No layer writes to the channels that carry the state, so the embedding and the head alone give its odds.
    const endChance = (token: number) => {
      const weights = head.map((row) => Math.exp(row.reduce((sum, value, i) => sum + value * embedding[token][i], 0)));
      return weights[2] / sumOf(weights, (weight) => weight);
    };
    const meanEndChance = (first: number) => sumOf(range(20), (offset) => endChance(first + offset)) / 20;
    expect(meanEndChance(300)).toBeGreaterThan(1 / 90);
    expect(meanEndChance(300)).toBeLessThan(1 / 22);
    expect(meanEndChance(550)).toBeLessThan(1e-4);
  });

  it("leaves nothing when it is stopped", async () => {
    const folder = scratchFolder();
    await expect(generateModel(folder, recipe, AbortSignal.abort(new Error("stop")))).rejects.toThrow("stop");
    expect(readdirSync(folder)).toEqual([]);
  });

  it.each([
    ["demo", 110],
    ["bench", 1109],
  ] as const)("has, as %s, %i MB of which experts are over nine tenths", (name, megabytes) => {
    const tensors = tensorSpecsOf(parseModelConfig(presets[name]));
    const bytes = (some: typeof tensors) => sumOf(some, ({ rows, columns }) => 2 * rows * columns);
    expect(Math.round(bytes(tensors) / 1e6)).toBe(megabytes);
    expect(bytes(tensors.filter(({ expert }) => expert !== undefined)) / bytes(tensors)).toBeGreaterThan(0.9);
  });
});
