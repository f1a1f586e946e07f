import { writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect } from "vitest";
import { InputError } from "../../src/support/errors.js";
import { scratchFolder } from "../support/fixtures.js";

/** PROPERTY_RUNS=10000 searches further. */
export const seeded = { seed: 10, numRuns: Number(process.env.PROPERTY_RUNS ?? 200) };

const awkward = [
  0,
  -1,
  0.5,
  2 ** 31,
  2 ** 53,
  1e308,
  "",
  " ",
  "..",
  "__proto__",
  "constructor",
  "\ud800",
  [],
  {},
  [[]],
];
const anyValue = fc.oneof(
  fc.constantFrom(...awkward, null, true, undefined),
  fc.jsonValue({ maxDepth: 2 }),
  fc.nat(300),
);

function pathsOf(value: unknown): string[][] {
  if (typeof value !== "object" || value === null) return [[]];
  return [[], ...Object.entries(value).flatMap(([key, child]) => pathsOf(child).map((path) => [key, ...path]))];
}

function replaced(value, [key, ...rest]: string[], by: unknown) {
  if (key === undefined) return by;
  if (typeof value !== "object" || value === null) return value;
  return Object.assign(Array.isArray(value) ? [...value] : { ...value }, { [key]: replaced(value[key], rest, by) });
}

/** `valid`, with up to three of its parts replaced or left out. */
export function damagedValue(valid: object) {
  const change = fc.tuple(fc.constantFrom(...pathsOf(valid)), anyValue);
  return fc
    .array(change, { minLength: 1, maxLength: 3 })
    .map((changes) => changes.reduce((value, [path, by]) => replaced(value, path, by), valid))
    .map((value) => JSON.parse(JSON.stringify(value) ?? "null"));
}

/** `valid`, with up to three stretches replaced by what parsers give a meaning to. */
export function damagedText(valid: string) {
  const insert = fc.string({ unit: fc.constantFrom(...'{}[]",;:.-+e019 \t\r\n\\#&*!|>?%<\0é\uFEFF'), maxLength: 4 });
  return fc
    .array(fc.tuple(fc.nat(valid.length), fc.nat(6), insert), { minLength: 1, maxLength: 3 })
    .map((cuts) => cuts.reduce((text, [at, length, by]) => text.slice(0, at) + by + text.slice(at + length), valid));
}

/** Writes one scratch file again and again, and returns its path each time. */
export function rewriter(name: string) {
  const path = join(scratchFolder(), name);
  return (content: string) => {
    writeFileSync(path, content);
    return path;
  };
}

/** What `read` gives, or nothing if it refuses with an error that names `source`. Any other error fails the test. */
export async function unlessRefused<T>(source: string, read: () => T | Promise<T>) {
  try {
    return await read();
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    expect(error.message).toContain(source);
    return undefined;
  }
}
