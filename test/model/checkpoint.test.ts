import { readdirSync, readFileSync, rmSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, it, onTestFinished } from "vitest";
import { bytesPerElement } from "../../src/kernels/matrix.js";
import { Checkpoint } from "../../src/model/loader/checkpoint.js";
import { SafetensorsFile, writeSafetensors } from "../../src/model/loader/safetensors.js";
import { generateModel } from "../../src/model/synthetic/generate.js";
import { tensorName } from "../../src/model/tensor-specs.js";
import { range, sumOf } from "../../src/support/collections.js";
import { copyFixture, fixtureFolder, fixtureNames, scratchFolder } from "../support/fixtures.js";
import { editJson, refusal, seeded } from "./support.js";

async function open(folder: string) {
  const checkpoint = await Checkpoint.open(folder);
  onTestFinished(() => checkpoint.close());
  return checkpoint;
}

function whole(checkpoint: Checkpoint, name: string) {
  const { rows, columns, dtype } = checkpoint.tensor(name);
  const bytes = Buffer.alloc(rows * columns * bytesPerElement(dtype));
  checkpoint.read(name, bytes);
  return bytes;
}

/** The bytes of each stored tensor, found without the reader under test. */
function storedBytes(folder: string) {
  const tensors: Record<string, Buffer> = {};
  for (const file of readdirSync(folder).filter((name) => name.endsWith(".safetensors"))) {
    const bytes = readFileSync(join(folder, file));
    const start = 8 + bytes.readUInt32LE();
    const { __metadata__, ...header } = JSON.parse(bytes.toString("utf8", 8, start));
    for (const name in header) tensors[name] = bytes.subarray(start).subarray(...header[name].data_offsets);
  }
  return tensors;
}

/** A copy of the tied qwen3 fixture with one more tensor, of the embedding's shape. */
async function withExtra(name: string, change = (embedding: Buffer): Uint8Array => embedding) {
  const folder = copyFixture("qwen3");
  const bytes = storedBytes(folder);
  const file = new SafetensorsFile(join(folder, "model.safetensors"));
  file.close();
  const tensors = file.tensors.map((tensor) => ({ ...tensor, chunks: () => [bytes[tensor.name]] }));
  const extra = {
    name,
    dtype: "bf16" as const,
    shape: [512, 40],
    chunks: () => [change(bytes[tensorName("embedding")])],
  };
  await writeSafetensors(file.path, [...tensors, extra]);
  return folder;
}

function checkBlocks(checkpoint: Checkpoint) {
  const span = (size: number) =>
    fc.tuple(fc.nat(size), fc.nat(size)).map(([a, b]) => ({ start: Math.min(a, b), end: Math.max(a, b) }));
  const blocks = fc
    .constantFrom(...checkpoint.tensors)
    .chain((tensor) => fc.tuple(fc.constant(tensor), span(tensor.rows), span(tensor.columns)));
  const property = fc.property(blocks, ([tensor, rows, columns]) => {
    const all = whole(checkpoint, tensor.name);
    const at = (row: number, column: number) =>
      ((rows.start + row) * tensor.columns + column) * bytesPerElement(tensor.dtype);
    const block = range(rows.end - rows.start).map((row) => all.subarray(at(row, columns.start), at(row, columns.end)));
    const guard = Buffer.from([7, 7]);
    const expected = Buffer.concat([guard, ...block, guard]);
    const target = new Uint8Array(new SharedArrayBuffer(expected.length)).fill(7);
    checkpoint.read(tensor.name, target.subarray(2), { rows, columns });
    return expected.equals(target);
  });
  fc.assert(property, seeded);
}

describe("a checkpoint", () => {
  it.each(fixtureNames)("%s accounts for every stored byte, and reads any block", async (name) => {
    const checkpoint = await open(fixtureFolder(name));
    const stored = sumOf(Object.values(storedBytes(checkpoint.folder)), (bytes) => bytes.length);
    expect(sumOf(checkpoint.tensors, (tensor) => whole(checkpoint, tensor.name).length)).toBe(stored);
    checkBlocks(checkpoint);
  });

  it("reads blocks of tensors that take several passes", async () => {
    const folder = scratchFolder();
    const config = {
      model_type: "llama",
      vocab_size: 900,
      hidden_size: 384,
      intermediate_size: 700,
      num_hidden_layers: 1,
    };
    await generateModel(folder, { config, seed: 1, dtype: "f32" });
    checkBlocks(await open(folder));
  });

  it("finds each expert inside fused tensors", async () => {
    const checkpoint = await open(fixtureFolder("qwen3-moe-uneven"));
    const stored = storedBytes(checkpoint.folder);
    const fuse = (...roles: ("expertGate" | "expertUp" | "expertDown")[]) =>
      Buffer.concat(range(7).flatMap((expert) => roles.map((role) => whole(checkpoint, tensorName(role, 2, expert)))));
    expect(fuse("expertGate", "expertUp").equals(stored["model.layers.2.mlp.experts.gate_up_proj"])).toBe(true);
    expect(fuse("expertDown").equals(stored["model.layers.2.mlp.experts.down_proj"])).toBe(true);
  });

  it.each([
    ["expertGate", "w1"],
    ["expertDown", "w2"],
    ["expertUp", "w3"],
  ] as const)("finds Mixtral's %s in %s", async (role, name) => {
    const checkpoint = await open(fixtureFolder("mixtral"));
    const stored = storedBytes(checkpoint.folder)[`model.layers.1.block_sparse_moe.experts.3.${name}.weight`];
    expect(whole(checkpoint, tensorName(role, 1, 3)).equals(stored)).toBe(true);
  });

  it("follows the links of a hub cache", async () => {
    const [folder, source] = [scratchFolder(), fixtureFolder("mixtral")];
    for (const file of readdirSync(source)) symlinkSync(join(source, file), join(folder, file));
    expect((await open(folder)).tensors).toEqual((await open(source)).tensors);
  });

  it("allows a tied head to be stored again, but not to differ", async () => {
    expect((await open(await withExtra("lm_head.weight"))).tensors.map(({ role }) => role)).not.toContain("head");
    const differing = await withExtra("lm_head.weight", (bytes) => bytes.toReversed());
    expect(await refusal(() => open(differing))).toContain("tie_word_embeddings is true");
  });

  it("refuses a tensor that would be ignored, unless it follows from the config", async () => {
    const biased = await withExtra("model.layers.0.self_attn.q_proj.bias");
    expect(await refusal(() => open(biased))).toContain("q_proj.bias, which is not part of the model");
    await open(await withExtra("model.layers.0.self_attn.rotary_emb.inv_freq"));
  });

  const index = "model.safetensors.index.json";
  const shard = "model-00002-of-00003.safetensors";
  it.each<[string, (folder: string) => void, RegExp]>([
    ["a missing folder", (folder) => rmSync(folder, { recursive: true }), /model folder .* does not exist/],
    ["a missing shard", (folder) => rmSync(join(folder, shard)), /00002-of-00003.safetensors does not exist/],
    ["a truncated shard", (folder) => truncateSync(join(folder, shard), 9000), /00002.* is truncated/],
    ["no weights", (folder) => rmSync(join(folder, index)), /has neither model.safetensors nor/],
    ["a pointer for an index", (folder) => writeFileSync(join(folder, index), "version https://git-lfs"), /Git LFS/],
    [
      "an index that climbs out",
      (folder) => editJson(folder, index, { weight_map: { a: "../a" } }),
      /outside the model/,
    ],
    [
      "an absolute index entry",
      (folder) => editJson(folder, index, { weight_map: { a: join(folder, shard) } }),
      /outside the model/,
    ],
    ["a missing tensor", (folder) => editJson(folder, "config.json", { num_hidden_layers: 3 }), /lack model.layers.2/],
    ["a spare layer", (folder) => editJson(folder, "config.json", { num_hidden_layers: 1 }), /holds model.layers.1/],
    ["a wrong shape", (folder) => editJson(folder, "config.json", { vocab_size: 9 }), /\[512, 48\], but .* \[9, 48\]/],
  ])("refuses %s", async (_, damage, message) => {
    const folder = copyFixture("mixtral");
    damage(folder);
    expect(await refusal(() => open(folder))).toMatch(message);
  });

  it("refuses a read that is out of range, too large, cut short or late", async () => {
    const checkpoint = await open(copyFixture("llama"));
    const name = tensorName("embedding");
    expect(() => checkpoint.read(name, Buffer.alloc(999), { rows: { start: 511, end: 513 } })).toThrow(
      "outside the 512 rows",
    );
    expect(() => checkpoint.read(name, Buffer.alloc(8))).toThrow("the target has 8");
    truncateSync(join(checkpoint.folder, "model.safetensors"), 100);
    expect(() => whole(checkpoint, name)).toThrow("truncated while");
    checkpoint.close();
    expect(() => whole(checkpoint, name)).toThrow("is closed");
  });
});
