import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { downloadModel } from "../../../src/model/hub/download.js";
import { systemClock } from "../../../src/support/clock.js";
import { silentLogger } from "../../../src/support/log.js";
import { scratchFolder } from "../../support/fixtures.js";
import { startMockHub } from "./mock-hub.js";

const weights = randomBytes(100_000);
const model = { "config.json": Buffer.from("{}"), "tokenizer.json": Buffer.from("[]"), "model.safetensors": weights };
const withoutWaiting = {
  now: Date.now,
  after: (_: number, callback: () => void) => systemClock.after(0, callback),
};

async function setUp(files: Record<string, Buffer> = model) {
  const hub = await startMockHub(files, "secret");
  onTestFinished(hub.close);
  const folder = join(scratchFolder(), "model");
  const source = { endpoint: hub.endpoint, repository: "acme/model", revision: "main", token: "secret" };
  const run = (options = {}) =>
    downloadModel({ ...source, folder, tokenizerOnly: false, clock: withoutWaiting, log: silentLogger, ...options });
  const contents = () =>
    Object.fromEntries(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name)).toString("hex")]));
  const expectModel = () =>
    expect(contents()).toEqual(
      Object.fromEntries(Object.entries(model).map(([name, bytes]) => [name, bytes.toString("hex")])),
    );
  return { hub, folder, run, expectModel };
}

it("takes the model's files and no others, and shows the token only to the hub itself", async () => {
  const others = ["pytorch_model.bin", "consolidated.safetensors", "original/params.json", "../outside.json"];
  const { hub, folder, run, expectModel } = await setUp({
    ...model,
    ...Object.fromEntries(others.map((name) => [name, weights])),
  });
  await run();
  expectModel();
  expect(readdirSync(join(folder, ".."))).toEqual(["model"]);
  expect(hub.fetches).toEqual([{ range: undefined, authorization: undefined }]);
});

it("leaves the weights out for a gateway", async () => {
  const { folder, run } = await setUp();
  await run({ tokenizerOnly: true });
  expect(readdirSync(folder)).toEqual(["config.json", "tokenizer.json"]);
});

it("shows no file until all are whole, and a later run resumes", async () => {
  const { hub, folder, run, expectModel } = await setUp();
  hub.breaksOff = false;
  hub.tamper = (content) => content.subarray(0, Math.max(0, content.length - 40_000));
  await expect(run()).rejects.toThrow("cannot download model.safetensors");
  expect(readdirSync(folder)).toEqual([".partial"]);
  hub.tamper = (content) => content;
  await run();
  expect(hub.fetches.at(-1)?.range).toMatch(/^bytes=[1-9]/);
  expectModel();
});

it("starts over where the server ignores ranges", async () => {
  const { hub, run, expectModel } = await setUp();
  hub.honoursRanges = false;
  hub.tamper = (content) => (hub.fetches.length === 1 ? content.subarray(0, 60_000) : content);
  await run();
  expectModel();
});

it("never keeps a file whose checksum is wrong", async () => {
  const { hub, folder, run } = await setUp();
  hub.tamper = (content) => Buffer.alloc(content.length);
  await expect(run()).rejects.toThrow("model.safetensors: the content does not match its checksum");
  expect(readdirSync(folder)).toEqual([".partial"]);
});

it("fetches again only what is damaged", async () => {
  const { hub, folder, run, expectModel } = await setUp();
  await run();
  writeFileSync(join(folder, "config.json"), "{]");
  await run();
  expectModel();
  expect(hub.fetches).toHaveLength(1);
});

it.each([
  [{ token: undefined }, "if it is private or gated, give a token"],
  [{ token: "wrong" }, "the token has no access to it"],
  [{ revision: "v9" }, "the hub has no acme/model at revision v9"],
  [{ folder: "/dev/null/model" }, "cannot write to /dev/null/model"],
])("says what is wrong with %o", async (options, message) => {
  await expect((await setUp()).run(options)).rejects.toThrow(message);
});

it("refuses a repository without safetensors", async () => {
  const { run } = await setUp({ "config.json": model["config.json"], "pytorch_model.bin": weights });
  await expect(run()).rejects.toThrow("acme/model has no weights in the safetensors format");
});
