import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { decodeLines, decodeText, type Line, readJson, readLines, readText } from "../../src/support/text.js";
import { scratchFolder } from "../support/fixtures.js";
import { refusal, seeded } from "./support.js";

const encodings = {
  "UTF-8": (text: string) => Buffer.from(text),
  "UTF-16LE": (text: string) => Buffer.from(text, "utf16le"),
  "UTF-16BE": (text: string) => Buffer.from(text, "utf16le").swap16(),
};

function fileOf(content: string | Uint8Array) {
  const path = join(scratchFolder(), "input");
  writeFileSync(path, content);
  return path;
}

async function collect(lines: AsyncIterable<Line>) {
  const all = [];
  for await (const line of lines) all.push(line);
  return all;
}

describe("users' text files", () => {
  it.each(Object.entries(encodings))(
    "gives the same lines in %s with any mark, ending and chunking",
    async (_, encode) => {
      const line = fc.string({ unit: fc.constantFrom(...'a {}"é水🚲\u0a0d\u0d0a\u2028'), maxLength: 60 });
      const property = fc.asyncProperty(
        fc.array(line),
        fc.constantFrom("", "\uFEFF"),
        fc.constantFrom("\n", "\r\n", "\r"),
        fc.integer({ min: 1, max: 400 }),
        async (rest, mark, ending, size) => {
          const lines = ["first", ...rest];
          const bytes = encode(mark + lines.join(ending));
          const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, i) =>
            bytes.subarray(i * size, (i + 1) * size),
          );
          const numbered = lines.map((text, index) => ({ number: index + 1, text })).filter(({ text }) => text.trim());
          expect(decodeText(bytes, "input")).toBe(lines.join("\n"));
          expect(await collect(decodeLines(chunks, "input"))).toEqual(numbered);
        },
      );
      await fc.assert(property, seeded);
    },
  );

  it("drops the marks inside files that were joined", async () => {
    expect(await readText(fileOf("\uFEFFa\n\uFEFFb\n"))).toBe("a\nb\n");
  });

  it.each([
    ["a legacy code page", Buffer.from("ok\r\n\r\ncafé\r\n", "latin1"), "line 3 is not valid UTF-8"],
    ["UTF-16 cut short", encodings["UTF-16LE"]("\uFEFFa\nbc").subarray(0, -1), "line 2 is not valid UTF-16"],
    ["UTF-32", Buffer.from("fffe000061000000", "hex"), "UTF-32"],
    ["gzip", gzipSync("a"), "gzip"],
    ["binary data", Buffer.from(`${"a".repeat(40)}\n\0`), "line 2 has a zero byte"],
  ])("refuses %s", async (_, bytes, message) => {
    expect(await refusal(() => readText(fileOf(bytes)))).toContain(message);
    expect(await refusal(() => collect(readLines(fileOf(bytes))))).toContain(message);
  });

  it("names a missing file, a folder and a limit", async () => {
    const folder = scratchFolder();
    expect(await refusal(() => readText(join(folder, "absent")))).toMatch(/absent does not exist$/);
    expect(await refusal(() => collect(readLines(folder)))).toContain("is a folder");
    expect(await refusal(() => readText(fileOf("12345"), { maxBytes: 4 }))).toContain("limit of 4 bytes");
    expect(await refusal(() => collect(readLines(fileOf("1234\n12345"), { maxLineBytes: 4 })))).toContain(
      "line 2 is longer",
    );
  });

  it("says where JSON goes wrong", async () => {
    expect(await refusal(() => readJson(fileOf('{\n"a": 1,\n}')))).toContain("line 3");
    expect(await refusal(() => readJson(fileOf("\n")))).toContain("is empty");
  });
});
