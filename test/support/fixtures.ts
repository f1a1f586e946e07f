import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

const root = fileURLToPath(new URL("../fixtures/models", import.meta.url));

/** A prompt with the 24 tokens that Transformers chose greedily, the end of sequence ignored. */
export interface ExpectedCase {
  /** `ids-N` has N prompt tokens, and `turn-2` and `turn-3` each extend the case before. */
  name: string;
  prompt_token_ids: number[];
  token_ids: number[];
  logprobs: number[];
  /** Only in the case named `text`. */
  prompt?: string;
  /** Only in the case named `chat`. */
  messages?: { role: "system" | "user"; content: string }[];
}

/** test/fixtures/models.json has the shape of each. */
export const fixtureNames = readdirSync(root).filter((name) => !name.includes("."));

export function fixtureFolder(name: string) {
  return join(root, name);
}

export function loadExpected(name: string): { cases: ExpectedCase[] } {
  return JSON.parse(readFileSync(join(root, `${name}.expected.json`), "utf8"));
}

/** An empty folder that goes when the running test ends. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), "moeshift-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** A copy that the running test may damage or delete. */
export function copyFixture(name: string) {
  const folder = scratchFolder();
  cpSync(fixtureFolder(name), folder, { recursive: true });
  return folder;
}
