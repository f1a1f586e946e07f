import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { ChatTemplate } from "../../src/model/tokenizer/chat-template.js";
import { loadTextModel } from "../../src/model/tokenizer/text-model.js";
import { copyFixture } from "../support/fixtures.js";
import { editJson, refusal } from "./support.js";

const python = JSON.parse(readFileSync(new URL("../fixtures/text-cases.json", import.meta.url), "utf8"));
const templateOf = (source: string) => new ChatTemplate(new Map([["default", source]]), { bos_token: "<s>" });

function withConfig(config: object) {
  const folder = copyFixture("qwen3");
  for (const file of ["model.safetensors", "generation_config.json"]) rmSync(join(folder, file));
  writeFileSync(join(folder, "config.json"), JSON.stringify(config));
  return loadTextModel(folder);
}

describe("a model's text side", () => {
  it("loads for any architecture, with no weights", async () => {
    const text_config = { vocab_size: 600, max_position_embeddings: 77, eos_token_id: [5, 6] };
    const model = await withConfig({ model_type: "novel", quantization_config: {}, text_config });
    expect(model).toMatchObject({ vocabSize: 600, contextLength: 77, stopTokenIds: [5, 6, 2], samplingDefaults: {} });
  });

  it.each([
    [{ n_positions: 100 }, 100],
    [{ model_type: "mixtral" }, 131_072],
    [{ max_position_embeddings: 100, rope_scaling: { type: "linear", factor: 2 } }, 200],
    [{ max_position_embeddings: 100, rope_scaling: { rope_type: "llama3", factor: 8 } }, 100],
    [
      {
        max_position_embeddings: 100,
        rope_parameters: { rope_type: "yarn", factor: 4, original_max_position_embeddings: 80 },
      },
      320,
    ],
  ])("takes the context length of %j as %i", async (config, length) => {
    expect((await withConfig(config)).contextLength).toBe(length);
  });

  it("reads the Infinity that Python writes", async () => {
    const folder = copyFixture("qwen3");
    writeFileSync(join(folder, "config.json"), '{"time_step_limit": [0.0, Infinity], "a": "\\"NaN", "seq_length": 9}');
    expect((await loadTextModel(folder)).contextLength).toBe(9);
  });

  it("reads stop tokens and sampling defaults from generation_config.json", async () => {
    const folder = copyFixture("qwen3");
    editJson(folder, "generation_config.json", { eos_token_id: [2, 0], temperature: 0.6, top_k: -1, top_p: null });
    const { stopTokenIds, samplingDefaults } = await loadTextModel(folder);
    expect(stopTokenIds).toEqual([2, 0]);
    expect(samplingDefaults).toEqual({ temperature: 0.6, topK: 0 });
    editJson(folder, "generation_config.json", { top_p: 7 });
    expect(await refusal(() => loadTextModel(folder))).toContain("generation_config.json: top_p");
  });
});

describe("a chat template", () => {
  it.each(python.templates)("renders as Python does: $source", ({ source, text }) => {
    expect(templateOf(source).render(python.messages, { tools: python.tools })).toBe(text);
  });

  it("sees named tokens and kwargs, which cannot replace the messages", () => {
    const template = templateOf(
      "{{ bos_token }}{{ mood }}{{ messages | length }}{% if add_generation_prompt %}>{% endif %}",
    );
    expect(template.render([], { kwargs: { mood: "calm", messages: [1] } })).toBe("<s>calm0>");
    expect(template.render([], { addGenerationPrompt: false })).toBe("<s>0");
  });

  it("reports what a template raises, and a template that is broken", async () => {
    expect(await refusal(() => templateOf("{{ raise_exception('roles must alternate') }}").render([]))).toContain(
      "roles must alternate",
    );
    expect(await refusal(() => templateOf("{% if %}").render([]))).toContain("cannot be parsed");
  });

  it("is chosen by name or by tools, and files win over tokenizer_config.json", async () => {
    const folder = copyFixture("mixtral");
    const chat_template = ["default", "tool_use", "rag"].map((name) => ({ name, template: name }));
    editJson(folder, "tokenizer_config.json", { chat_template });
    const { chatTemplate: listed } = await loadTextModel(folder);
    expect([{}, { tools: [{}] }, { name: "rag" }].map((options) => listed.render([], options))).toEqual([
      "default",
      "tool_use",
      "rag",
    ]);
    expect(await refusal(() => listed.render([], { name: "other" }))).toContain("it has default, tool_use, rag");

    mkdirSync(join(folder, "additional_chat_templates"));
    writeFileSync(join(folder, "chat_template.jinja"), "main file");
    writeFileSync(join(folder, "additional_chat_templates/tool_use.jinja"), "tool file");
    const { chatTemplate: filed } = await loadTextModel(folder);
    expect([filed.render([]), filed.render([], { tools: [{}] })]).toEqual(["main file", "tool file"]);
  });

  it("is absent from a base model", async () => {
    const folder = copyFixture("llama");
    rmSync(join(folder, "chat_template.jinja"));
    expect((await loadTextModel(folder)).chatTemplate).toBeUndefined();
  });
});
