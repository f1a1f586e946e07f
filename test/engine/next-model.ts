import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { copyFixture } from "../support/fixtures.js";

/** A copy of a bf16 fixture in which every weight is a little different, as after a step of training. */
export function nextModel(fixture: string) {
  const folder = copyFixture(fixture);
  const path = join(folder, "model.safetensors");
  const bytes = readFileSync(path);
  for (let at = 8 + bytes.readUInt32LE(0); at < bytes.length; at += 2) bytes[at] ^= 1 + (at % 61);
  writeFileSync(path, bytes);
  return folder;
}
