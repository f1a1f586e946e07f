import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { loadTextModel } from "../../src/model/tokenizer/text-model.js";
import { copyFixture, fixtureFolder, fixtureNames, loadExpected } from "../support/fixtures.js";
import { editJson, refusal, seeded } from "./support.js";

const python = JSON.parse(readFileSync(new URL("../fixtures/text-cases.json", import.meta.url), "utf8"));
const tokenizerOf = async (folder: string) => (await loadTextModel(folder)).tokenizer;

describe("the tokenizer", () => {
  it.each(fixtureNames)("of %s gives Transformers' ids for text and chat", async (name) => {
    const { tokenizer, chatTemplate } = await loadTextModel(fixtureFolder(name));
    const [text, chat] = loadExpected(name).cases.slice(-2);
    expect(tokenizer.encode(text.prompt)).toEqual(text.prompt_token_ids);
    expect(tokenizer.encode(chatTemplate.render(chat.messages), { addSpecialTokens: false })).toEqual(
      chat.prompt_token_ids,
    );
  });

  it.each(python.pipelines)(
    "agrees with Python on awkward text: $name",
    async ({ vocabulary, steps, ids, decoded }) => {
      const folder = copyFixture("qwen3");
      writeFileSync(join(folder, "tokenizer.json"), JSON.stringify({ ...python.vocabularies[vocabulary], ...steps }));
      const tokenizer = await tokenizerOf(folder);
      expect(python.texts.map((text) => tokenizer.encode(text))).toEqual(ids);
      expect(ids.map((list) => tokenizer.decode(list))).toEqual(decoded);
    },
  );

  it("knows tokens that only tokenizer_config.json lists", async () => {
    const folder = copyFixture("qwen3");
    editJson(folder, "tokenizer_config.json", { added_tokens_decoder: { 512: { content: "<tool>", special: true } } });
    expect((await tokenizerOf(folder)).encode("<tool>")).toEqual([512]);
  });

  it.each([
    [{ decoder: { type: "CTC" } }, "CTC decoder is not supported"],
    [{ model: { type: "BPE" } }, "cannot be loaded"],
    [{ pre_tokenizer: { type: "Novel" } }, "Novel"],
  ])("refuses %j", async (change, message) => {
    const folder = copyFixture("qwen3");
    editJson(folder, "tokenizer.json", change);
    expect(await refusal(() => tokenizerOf(folder))).toContain(message);
  });
});

describe.each(["qwen3", "mixtral"])("decoding for %s", async (name) => {
  const tokenizer = await tokenizerOf(fixtureFolder(name));
  const plain = (text: string) => tokenizer.encode(text, { addSpecialTokens: false });

  it("streams any text back without a broken character", () => {
    const property = fc.property(fc.string({ unit: "binary" }), (rest) => {
      const text = `a${rest.replaceAll("▁", "")}`;
      const stream = tokenizer.detokenizer();
      expect(
        plain(text)
          .map((id) => stream.push(id))
          .join(""),
      ).toBe(text);
      expect(stream.flush()).toBe("");
    });
    fc.assert(property, seeded);
  });

  it("gives bytes for each token that add up to the text, whatever the ids", () => {
    const property = fc.property(fc.array(fc.nat(520)), (ids) => {
      const text = tokenizer.decode(ids, { skipSpecialTokens: false, promptTokenIds: plain("a") });
      expect(Buffer.concat(ids.map((id) => tokenizer.tokenBytes(id))).toString()).toBe(text);
    });
    fc.assert(property, seeded);
  });

  it("keeps the space between a prompt and its continuation", () => {
    const ids = plain("How many");
    const promptTokenIds = plain("How");
    expect(tokenizer.decode(ids.slice(promptTokenIds.length), { promptTokenIds })).toBe(" many");
    expect(tokenizer.decode(ids, { promptTokenIds: [0] })).toBe("How many");
  });

  it("marks a character that never ends, and half of a surrogate pair", () => {
    expect(tokenizer.decode(plain("a🚲").slice(0, -1))).toBe("a\uFFFD");
    expect(plain("a\ud83d")).toEqual(plain("a\uFFFD"));
  });

  it("skips special tokens unless asked, and ids beyond the vocabulary", () => {
    expect(tokenizer.decode([2, 515])).toBe("");
    expect(tokenizer.decode([2, 515], { skipSpecialTokens: false })).toBe("<|im_end|>");
    expect([tokenizer.tokenText(2), tokenizer.tokenText(515)]).toEqual(["<|im_end|>", ""]);
  });
});
