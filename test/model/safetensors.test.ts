import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { SafetensorsFile, type TensorSource, writeSafetensors } from "../../src/model/loader/safetensors.js";
import { InputError } from "../../src/support/errors.js";
import { scratchFolder } from "../support/fixtures.js";
import { refusal, seeded } from "./support.js";

function fileBytes(header: unknown, dataBytes: number) {
  const json = Buffer.from(typeof header === "string" ? header : JSON.stringify(header));
  const length = Buffer.alloc(8);
  length.writeBigUInt64LE(BigInt(json.length));
  return Buffer.concat([length, json, Buffer.alloc(dataBytes)]);
}

function open(bytes: Uint8Array | string, folder = scratchFolder()) {
  writeFileSync(join(folder, "weights"), bytes);
  const file = new SafetensorsFile(join(folder, "weights"));
  file.close();
  return file;
}

const entry = (begin: number, end: number, dtype = "F32") => ({ dtype, shape: [2], data_offsets: [begin, end] });
const valid = fileBytes({ a: entry(0, 8), b: entry(8, 12, "BF16") }, 12);

describe("reading safetensors", () => {
  it.each([
    ["a Git LFS pointer", "version https://git-lfs.github.com/spec/v1\noid sha256:00\n", "git lfs pull"],
    ["a web page", "<!DOCTYPE html><html>", "header claims"],
    ["a header that is not JSON", fileBytes("{oops", 0), "not valid JSON"],
    ["a header that is a list", fileBytes([], 0), "expected object"],
    ["a negative offset", fileBytes({ a: entry(-8, 0) }, 0), "a.data_offsets"],
    ["a size that does not fit the shape", fileBytes({ a: entry(0, 4) }, 4), "does not fit F32 [2]"],
    ["overlapping tensors", fileBytes({ a: entry(0, 8), b: entry(4, 12) }, 12), "b does not start"],
    ["trailing bytes", fileBytes({ a: entry(0, 8) }, 9), "1 bytes follow"],
    ["a quantised tensor", fileBytes({ a: entry(0, 2, "F8_E4M3") }, 2), "a is stored as F8_E4M3"],
  ])("refuses %s", async (_, bytes, message) => {
    expect(await refusal(() => open(bytes))).toContain(message);
  });

  it("calls a file truncated wherever it is cut", async () => {
    const folder = scratchFolder();
    for (let size = 0; size < valid.length; size++) {
      expect(await refusal(() => open(valid.subarray(0, size), folder))).toContain(
        `is truncated: it has ${size} bytes`,
      );
    }
  });

  it("answers any damaged byte with tensors inside the file or an InputError", () => {
    const folder = scratchFolder();
    const property = fc.property(fc.nat(valid.length - 1), fc.nat(255), (index, byte) => {
      try {
        return open(valid.with(index, byte), folder).tensors.every(({ position }) => position < valid.length);
      } catch (error) {
        return error instanceof InputError;
      }
    });
    fc.assert(property, { ...seeded, numRuns: 500 });
  });
});

describe("writing safetensors", () => {
  const source = (name: string, ...chunks: number[][]): TensorSource => ({
    name,
    dtype: "f16",
    shape: [1, 2],
    chunks: () => chunks.map((chunk) => Uint8Array.from(chunk)),
  });

  it("streams chunks into an aligned file that reads back", async () => {
    const path = join(scratchFolder(), "weights");
    await writeSafetensors(path, [source("é", [1], [2, 3, 4]), source("b", [5, 6, 7, 8])], { note: "kept" });
    const file = new SafetensorsFile(path);
    const bytes = new Uint8Array(8);
    file.read(bytes, file.tensors[0].position);
    file.close();
    expect([...bytes]).toEqual([1, 2, 3, 4, 5, 6, 7, 8]);
    expect(file.tensors[0].position % 8).toBe(0);
    expect(file).toMatchObject({ metadata: { format: "pt", note: "kept" }, tensors: [{ name: "é" }, { name: "b" }] });
  });

  it("leaves the old file, and nothing else, when it fails", async () => {
    const folder = scratchFolder();
    writeFileSync(join(folder, "weights"), "old");
    await expect(writeSafetensors(join(folder, "weights"), [source("a", [1])])).rejects.toThrow("a gave 1 bytes");
    expect(readdirSync(folder)).toEqual(["weights"]);
    expect(readFileSync(join(folder, "weights"), "utf8")).toBe("old");
  });
});
